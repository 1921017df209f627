"""What differs on Windows, by imitation."""

import os
import subprocess
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import pytest

from torchope.cli import main, shell


def test_single_quotes_work_although_cmd_exe_hands_them_on(command):
    command("simulate", "env=ward", "env.trajectories=5", "out=my logs").succeeded()
    words = ["env.path=my logs/logs.csv", "policy=[my logs/treat.csv,my logs/wait.csv]"]
    handed = " ".join(f"'{word}'" for word in words).split()
    assert command("inspect", *handed).succeeded() == command("inspect", *words).succeeded()


@pytest.mark.parametrize("words", [["out='a,b'"], ["out=nurses'", "a='"], ["'a=1", "b=2"], ["'"]])
def test_other_quotes_are_left_alone(words):
    assert shell.unquoted(words) == words


def test_the_advised_command_has_the_quotes_of_windows_and_takes_its_paths(command, monkeypatch):
    monkeypatch.setattr(shell, "sys", SimpleNamespace(platform="win32"))
    advice = command("simulate", "env=ward", "env.trajectories=5", r"out=data\new").succeeded()
    logs, treat, wait = (Path(r"data\new", name) for name in ("logs.csv", "treat.csv", "wait.csv"))
    assert advice.split()[-2:] == [f"env.path={logs}", f'"policy=[{treat},{wait}]"']
    assert "wait: takes" in command("inspect", *advice.replace('"', "").split()[-2:]).succeeded()


def test_a_posix_shell_expands_nothing_in_an_advised_command():
    words = ["a=b", "c=[d,e f]", "g=$HOME", "h=`i`", r"j=k\\l", 'm="n"', "o='p'", "q=*"]
    line = shell.command_line(["printf", r"%s\n", *words])
    assert subprocess.check_output(["sh", "-c", line], text=True).splitlines() == words


@pytest.mark.parametrize(
    ("program", "spec", "start"),
    [
        ("torchope.exe", ModuleSpec("__main__", None), ["-m", "torchope.__main__"]),
        ("torchope.exe", None, ["-m", "torchope.__main__"]),
        ("torchope", None, ["-m", "torchope.__main__"]),
        ("own.py", None, ["own.py"]),
    ],
)
def test_other_processes_are_not_started_from_the_exe(program, spec, start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("torchope.exe", "own.py"):
        Path(name).touch()
    words = ["train", "env=ward", "env.trajectories=3", "latent=none", "trainer.devices=2"]
    monkeypatch.setattr(sys, "argv", [program, *words])
    monkeypatch.setattr(sys.modules["__main__"], "__spec__", spec)
    launcher = "lightning.pytorch.strategies.launchers.subprocess_script.subprocess"
    with patch.dict(os.environ, MASTER_PORT="1"), patch(launcher) as starting:
        starting.Popen.side_effect = OSError("Seen enough")
        main()
    python, *given = starting.Popen.call_args.args[0]
    assert python == sys.executable
    assert [os.path.basename(word) for word in given] == start + words
