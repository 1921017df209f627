"""A run that is stopped at any moment carries on to the result of an unbroken one."""

import signal
from pathlib import Path

import pytest

from torchope.base.settings import LINKS
from torchope.cli import main
from torchope.training import steps as training

SEARCHING = ("env.trajectories=10", "latent.steps=20", "ratio.steps=20")
SHORT = (*SEARCHING, "latent.levels=2", *(f"latent.{link}=false" for link in LINKS))
# One latent model and two games of 20 steps each, on whole tables; and one of each on minibatches.
# On measurements, the model then takes 36 more steps to gain its bumps.
RUNS = {"ward": ("train", "env=ward", *SHORT), "drift": ("train", "env=drift", "policy=push", *SHORT)}

# Each run is forked from one process, to load the libraries once, and killed just before a file lands.
KILLER = """
import os, pathlib, signal
import torch._dynamo, torch.utils.tensorboard
from torchope.model import model as api
from torchope.training import steps as training
from torchope.cli import commands, main

training.SNAPSHOT_SECONDS, replace = 0, pathlib.Path.replace
for out, (suffix, spared) in {moments!r}.items():
    if not (child := os.fork()):
        def replacing(draft, path, seen=[]):
            seen += [path] * str(path).endswith(suffix)
            if len(seen) > spared:
                os.kill(os.getpid(), signal.SIGKILL)
            return replace(draft, path)

        pathlib.Path.replace = replacing
        os._exit(main([*{words!r}, "out=" + out]))
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
"""


class Counter:
    """Counts training steps, and sends this process a signal in the middle of one."""

    taken, stop_at, sign = 0, None, signal.SIGINT

    def step(self):
        self.taken += 1
        if self.taken == self.stop_at:
            self.taken, self.stop_at = 0, None
            signal.raise_signal(self.sign)


@pytest.fixture
def steps(monkeypatch):
    counter, take_step = Counter(), training.Steps.take_step

    def counted(self, step):
        take_step(self, step)
        counter.step()

    monkeypatch.setattr(training.Steps, "take_step", counted)
    monkeypatch.setattr(training, "SNAPSHOT_SECONDS", 0)
    # A job in the background starts with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield counter
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folders = {}

    def folder(env):
        if env not in folders:
            folders[env] = tmp_path_factory.mktemp(env)
            assert main([*RUNS[env], f"out={folders[env]}"]) == 0
        return folders[env]

    return folder


def interrupt(command, steps, words, step):
    steps.taken, steps.stop_at = 0, step
    run = command(*words)
    assert run.status == 130
    assert run.err.endswith("torchope: Interrupted. Run the same command again to carry on.\n")
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(("env", "stops", "left"), [("ward", (8, 14, 30), 11), ("drift", (12, 16), 50)])
def test_ctrl_c_costs_only_the_step_under_way(unbroken, command, steps, result_in, env, stops, left):
    expected = result_in(unbroken(env))
    for step in stops:
        interrupt(command, steps, RUNS[env], step)
    assert "Resuming the unfinished run" in command(*RUNS[env]).succeeded()
    (folder,) = Path("outputs").iterdir()
    assert steps.taken == left
    assert result_in(folder) == expected


def test_a_search_resumes_in_the_middle_of_a_trial(command, steps, result_in):
    words = ("train", "env=clinic", "env.lasts=0.9", *SEARCHING, "ratio=kernel")
    assert "levels, lasts" in command(*words, "out=whole").err
    whole = steps.taken
    interrupt(command, steps, (*words, "out=run"), 26)
    command(*words, "out=run").succeeded()
    assert (steps.taken, result_in("run")) == (whole - 25, result_in("whole"))


def test_a_kill_at_any_stage_resumes(unbroken, process, command, steps, result_in):
    moments = {"start": ("config.yaml", 0), "latent": (".pt", 7), "between": ("model.ckpt", 0)}
    moments |= {"game": (".pt", 47), "end": ("result.json", 0)}
    expected = result_in(unbroken("ward"))
    process("-c", KILLER.format(moments=moments, words=RUNS["ward"])).succeeded()
    for out, left in zip(moments, (60, 53, 40, 13, 0), strict=True):
        steps.taken = 0
        command(*RUNS["ward"], f"out={out}").succeeded()
        assert steps.taken == left
        assert result_in(out) == expected
        assert not list(Path(out).glob(".*"))


def test_evaluate_resumes_after_sigterm(unbroken, command, steps, result_in):
    words = ("evaluate", f"checkpoint={unbroken('ward')}", "out=again")
    steps.sign = signal.SIGTERM
    interrupt(command, steps, words, 25)
    command(*words).succeeded()
    assert steps.taken <= 16
    assert result_in("again") == result_in(unbroken("ward"))


def test_a_damaged_snapshot_costs_only_time(unbroken, command, steps, result_in):
    expected = result_in(unbroken("ward"))
    interrupt(command, steps, (*RUNS["ward"], "out=run"), 10)
    (snapshot,) = Path("run/.resume").glob("*.pt")
    snapshot.write_bytes(snapshot.read_bytes()[:100])
    command(*RUNS["ward"], "out=run").succeeded()
    assert (steps.taken, result_in("run")) == (60, expected)


def test_other_settings_do_not_replace_an_unfinished_model_unasked(command, steps):
    interrupt(command, steps, (*RUNS["ward"], "out=run"), 22)
    assert "unfinished run with other settings" in command(*RUNS["ward"], "seed=1", "out=run").refusal()
    assert Path("run/model.ckpt").exists()
