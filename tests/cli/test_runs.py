"""train, evaluate and simulate, from the command line to the files."""

import shlex
import shutil
from pathlib import Path

import pytest
import torch
import yaml
from filelock import FileLock

import torchope
from torchope.cli import main

SHORT = ("latent.steps=40", "ratio.steps=40")
WARD = ("train", "env=ward", "env.trajectories=30", *SHORT)
QUICK = ("train", "env=ward", "env.trajectories=10", "policy=treat", "latent=none", "ratio=kernel")


def contents(folder):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A run on a log file that has since been deleted, and the policy files."""
    folder = tmp_path_factory.mktemp("trained")
    assert main(["simulate", "env=ward", "env.trajectories=30", f"out={folder}"]) == 0
    files = [f"env.path={folder}/logs.csv", f"policy=[{folder}/wait.csv,{folder}/treat.csv]"]
    assert main(["train", "env=logs", *files, *SHORT, f"out={folder}/run"]) == 0
    (folder / "logs.csv").unlink()
    return folder


def test_a_run_leaves_its_five_things(trained, result_in):
    names = sorted(path.name for path in (trained / "run").iterdir())
    assert names == ["config.yaml", "model.ckpt", "report.html", "result.json", "tensorboard"]
    assert yaml.safe_load((trained / "run" / "config.yaml").read_text())["latent"]["steps"] == 40
    result = result_in(trained / "run")
    fixed = {"format": 1, "objective": "average", "level": 0.95, "identification": "proxy"}
    assert {key: result[key] for key in fixed} == fixed
    wait, treat = result["policies"]
    assert (wait["name"], treat["name"], treat["truth"]) == ("wait", "treat", None)
    assert treat["interval"][0] < treat["estimate"] < treat["interval"][1]
    assert {"balanced", "paper", "unadjusted"} <= set(treat["estimates"])
    assert result["differences"][0]["estimate"] == pytest.approx(wait["estimate"] - treat["estimate"])


def test_the_checkpoint_alone_gives_the_same_number(trained, command, result_in):
    shutil.copy(trained / "run" / "model.ckpt", "moved.ckpt")
    command("evaluate", "checkpoint=moved.ckpt", f"policy={trained}/treat.csv", "out=again").succeeded()
    before, after = result_in(trained / "run")["policies"][1], result_in("again")["policies"][0]
    for key in ("estimate", "interval", "estimates", "diagnostics", "warnings"):
        assert after[key] == before[key]
    assert torchope.load("again/model.ckpt").evaluate(trained / "treat.csv").estimate == before["estimate"]


def test_evaluate_changes_only_the_settings_given(trained, command, result_in):
    words = (f"checkpoint={trained}/run", f"policy={trained}/treat.csv", "objective=discounted", "gamma=0.5")
    command("evaluate", *words, "out=short").succeeded()
    result = result_in("short")
    assert (result["objective"], result["gamma"]) == ("discounted", 0.5)
    assert result["run"]["settings"]["ratio_steps"] == 40


@pytest.mark.parametrize("damage", ["empty", "cut", "text", "flipped"])
def test_a_damaged_checkpoint_gets_one_message(trained, command, damage):
    whole = (trained / "run" / "model.ckpt").read_bytes()
    middle = len(whole) // 2
    flipped = (
        whole[:middle] + bytes(byte ^ 1 for byte in whole[middle : middle + 512]) + whole[middle + 512 :]
    )
    Path("bad.ckpt").write_bytes(
        {"empty": b"", "cut": whole[:middle], "text": b"a,b\n", "flipped": flipped}[damage]
    )
    assert "bad.ckpt" in command("evaluate", "checkpoint=bad.ckpt", f"policy={trained}/treat.csv").refusal()
    assert not Path("outputs").exists()


def exhaust_the_gpu(*args, **kwargs):
    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")


@pytest.mark.parametrize("place", ["torch.load", "torchope.model.checkpoint.transitions_of"])
@pytest.mark.parametrize(
    ("exhaust", "advice"),
    [
        (exhaust_the_gpu, "The GPU ran out of memory"),
        (lambda *args, **kwargs: torch.empty(2**60, dtype=torch.uint8), "This machine ran out of memory"),
        (lambda *args, **kwargs: bytearray(2**60), "This machine ran out of memory"),
    ],
)
def test_a_want_of_memory_is_not_called_damage(trained, command, monkeypatch, place, exhaust, advice):
    monkeypatch.setattr(place, exhaust)
    assert advice in command("evaluate", f"checkpoint={trained}/run", f"policy={trained}/treat.csv").refusal()


def test_a_missing_gpu_is_not_called_damage(trained, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(torchope.TorchopeError, match="has no GPU"):
        torchope.load(trained / "run", trainer={"accelerator": "cuda"})


def test_a_policy_that_runs_out_of_memory_is_not_called_faulty(model):
    with pytest.raises(torchope.TorchopeError, match="The GPU ran out of memory"):
        model.evaluate(lambda states: exhaust_the_gpu())


def test_gridworld_says_why_its_logs_cannot_answer_and_gives_some_that_can(command, result_in):
    quick = ("env.trajectories=30", "latent=oracle", "ratio=kernel")
    text = command("train", "env=gridworld", *quick, "out=paper").succeeded()
    assert "There is no reliable answer for pi=0.1, because the logs cover it too poorly." in text
    for shown in (" ".join(text.split()), Path("paper/report.html").read_text(encoding="utf-8")):
        assert "never reach the goal" in shown and "cannot tell" not in shown
    (advised,) = (line.split()[1:] for line in text.splitlines() if line.startswith("  torchope "))
    assert "never reach" not in command(*advised, *quick, "out=reaching").succeeded()
    (policy,) = result_in("reaching")["policies"]
    assert policy["interval"][0] < policy["truth"] < policy["interval"][1]
    # The logging policy itself needs no goal, so it gets no warning and no advice.
    assert "never reach" not in command("evaluate", "checkpoint=paper", "policy=0.7", "out=same").succeeded()


def test_the_seed_decides_the_result(command, result_in):
    for out, seed in (("first", 1), ("second", 1), ("other", 2)):
        command(*WARD, "policy=treat", f"seed={seed}", f"out={out}").succeeded()
    assert result_in("first")["policies"] == result_in("second")["policies"]
    assert result_in("first")["policies"][0]["estimate"] != result_in("other")["policies"][0]["estimate"]


def test_a_finished_run_is_replaced_only_when_asked(command, result_in):
    command(*QUICK, "out=run").succeeded()
    Path("run/notes.txt").write_text("mine")
    before = contents("run")
    assert "overwrite=true" in command(*QUICK, "out=run").refusal()
    assert "overwrite=true" in command("evaluate", "checkpoint=run", "out=run").refusal()
    assert "tret" in command(*QUICK, "policy=tret", "out=run", "overwrite=true").refusal()
    assert contents("run") == before
    command("evaluate", "checkpoint=run", "policy=wait", "out=run", "overwrite=true").succeeded()
    (policy,) = result_in("run")["policies"]
    assert (policy["name"], policy["truth"]) == ("wait", pytest.approx(0.930565))
    for kept in ("run/notes.txt", "run/model.ckpt"):
        assert contents("run")[kept] == before[kept]


def test_a_refusal_after_the_folder_is_taken_loses_nothing(trained, command):
    command("simulate", "env.trajectories=5", "out=.").succeeded()
    words = ("train", "env.path=logs.csv", "policy=treat.csv", "objective=episode")
    shutil.copytree(trained / "run", "run")
    before = contents(".")
    assert "terminal" in command(*words, "out=run", "overwrite=true").refusal()
    assert "terminal" in command(*words, "out=new").refusal()
    assert contents(".") == before
    assert not Path("new").exists()


def test_a_folder_with_files_of_the_same_names_is_left_alone(command):
    Path("config.yaml").write_text("mine: true")
    assert "already holds config.yaml" in command(*QUICK, "out=.").refusal()
    assert contents(".") == {"config.yaml": b"mine: true"}


def test_two_runs_do_not_share_a_folder(command):
    Path("run/.resume").mkdir(parents=True)
    with FileLock("run/.resume/lock"):
        assert "Another run is at work" in command(*QUICK, "out=run").refusal()
    for _ in range(2):
        command(*QUICK).succeeded()
    assert len(list(Path("outputs").glob("*/result.json"))) == 2


@pytest.mark.parametrize("env", ["modelwin", "ward", "drift"])
def test_simulated_files_give_the_worlds_own_result(command, result_in, env):
    world, settings = (f"env={env}", "env.trajectories=10"), ("latent.steps=20", "ratio=kernel")
    advice = command("simulate", *world, "out=my sample").succeeded().splitlines()[-1]
    command(*shlex.split(advice)[1:], *settings, "out=files").succeeded()
    command("train", *world, *settings, "out=world").succeeded()
    files, direct = (
        [policy["estimate"] for policy in result_in(out)["policies"]] for out in ("files", "world")
    )
    assert files == pytest.approx(direct, abs=1e-4)
    assert "overwrite=true" in command("simulate", *world, "out=my sample").refusal()
