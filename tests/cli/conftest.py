import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from torchope.cli import main


@dataclass
class Run:
    status: int
    out: str
    err: str

    def succeeded(self):
        assert self.status == 0, self.err
        return self.out

    def refusal(self):
        """The message, which must be the only thing on standard error."""
        assert self.status == 1
        assert self.err.startswith("torchope: ") and self.err.count("\n") == 1, self.err
        assert "unexpected" not in self.err
        return self.err


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """The command, called in this process from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        capfd.readouterr()
        return Run(main(words), *capfd.readouterr())

    return run


@pytest.fixture
def process(tmp_path):
    """Python with these arguments, in a process of its own."""

    def run(*words):
        done = subprocess.run(
            [sys.executable, *words], cwd=tmp_path, capture_output=True, text=True, timeout=600
        )
        return Run(done.returncode, done.stdout, done.stderr)

    return run


@pytest.fixture
def result_in(tmp_path):
    return lambda folder: json.loads(Path(tmp_path, folder, "result.json").read_text())
