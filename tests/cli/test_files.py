"""A run replaces only what it wrote, leaves nothing stale, and outlives whoever reads its output."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchope
from torchope.model.model import Model

QUICK = ("env=ward", "env.trajectories=10", "latent=none", "ratio=kernel", "out=run")
IMPROVE, TRAIN = ("improve", *QUICK), ("train", *QUICK, "policy=treat")
TREE = (*IMPROVE, "improve.leaves=2")
POLICIES = {"policy.csv", "policy.json", "tree.json"}


def policies(folder="run"):
    return POLICIES & set(os.listdir(folder))


@pytest.fixture
def interrupt(command, monkeypatch):
    """Run until a file is about to land in the folder."""
    replace = Path.replace

    def run(*words, before="report.html"):
        def stopping(path, target):
            if Path(target) == Path("run", before):
                raise KeyboardInterrupt
            return replace(path, target)

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", stopping)
            assert command(*words).status == 130

    return run


@pytest.mark.parametrize("name", ["policy.csv", "tree.json", "report.html", "model.ckpt", "config.yaml"])
def test_a_users_file_in_an_interrupted_runs_folder_is_kept(command, interrupt, name):
    interrupt(*TREE, before="model.ckpt")
    Path("run", name).write_text("mine")
    for words in (TREE, (*TREE, "seed=1")):
        assert f"already holds {name}" in command(*words).refusal()
        assert Path("run", name).read_text() == "mine"
    command(*TREE, "overwrite=true").succeeded()
    assert Path("run", name).read_bytes() != b"mine" and not list(Path("run").glob(".*"))


def test_a_file_that_comes_during_the_run_is_kept(command, monkeypatch):
    improve = Model._improve
    monkeypatch.setattr(
        Model, "_improve", lambda *a: (Path("run/policy.csv").write_text("mine"), improve(*a))[1]
    )
    assert "already holds policy.csv" in command(*IMPROVE).refusal()
    assert Path("run/policy.csv").read_text() == "mine" and Path("run/model.ckpt").exists()


def test_a_run_that_was_stopped_among_its_last_files_resumes(command, interrupt):
    interrupt(*TREE, before="result.json")
    assert policies() == {"policy.csv", "tree.json"}
    assert "Resuming" in command(*TREE).succeeded()


def test_an_interrupted_run_of_the_last_release_resumes(command, interrupt):
    interrupt(*TRAIN)
    Path("run/.resume/written.json").unlink()
    assert "Resuming" in command(*TRAIN).succeeded()


def test_a_refused_run_puts_back_what_it_was_allowed_to_replace(command):
    Path("run").mkdir()
    Path("run/config.yaml").write_text("mine")
    command("simulate", "env.trajectories=5", "out=.").succeeded()
    words = (
        "train",
        "env.path=logs.csv",
        "policy=treat.csv",
        "objective=episode",
        "out=run",
        "overwrite=true",
    )
    assert "terminal" in command(*words).refusal()
    assert os.listdir("run") == ["config.yaml"] and Path("run/config.yaml").read_text() == "mine"


def test_no_policy_outlasts_the_run_that_it_came_from(command, interrupt):
    command(*TREE).succeeded()
    shutil.copytree("run", "first")

    def again(*commands):
        shutil.rmtree("run")
        shutil.copytree("first", "run")
        for run, words in commands:
            if finished := run(*words, "overwrite=true"):
                finished.succeeded()
        return policies()

    evaluate = ("evaluate", "checkpoint=run", "policy=run/tree.json", "out=run")
    assert again((command, TRAIN)) == set()
    assert again((command, evaluate)) == {"policy.csv", "tree.json"}
    assert again((command, evaluate), (command, IMPROVE)) == {"policy.csv"}
    assert again((command, (*TRAIN, "policy=run/tree.json"))) == {"tree.json"}
    again((lambda *words: interrupt(*words, before="model.ckpt"), IMPROVE))
    assert "Resuming" in command(*IMPROVE).succeeded()
    assert policies() == {"policy.csv"}


def test_a_policy_that_the_user_changed_or_made_is_not_stale(command):
    command(*TREE).succeeded()
    for name in ("tree.json", "policy.json"):
        Path("run", name).write_text("mine")
    command(*IMPROVE, "overwrite=true").succeeded()
    Path("run/policy.csv").write_text("mine")
    command(*TRAIN, "overwrite=true").succeeded()
    assert [Path("run", name).read_text() for name in POLICIES] == ["mine"] * 3


def test_saving_in_python_takes_away_the_earlier_policies(model, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "releases" / "format2" / "network", tmp_path / "run")
    model.improve().save(tmp_path / "run")
    assert policies(tmp_path / "run") == {"policy.csv"}


@pytest.mark.parametrize(
    "words",
    [(*TRAIN, "ratio=game", "ratio.steps=5"), ("train", "--help")],
    ids=["a run with progress bars", "help"],
)
def test_a_reader_that_has_left_loses_nothing(tmp_path, words):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        done = subprocess.run(
            [sys.executable, "-m", "torchope", *words], cwd=tmp_path, stdout=pipe, stderr=pipe
        )
    assert done.returncode == 0
    if "policy=treat" in words:
        assert torchope.Comparison.read(tmp_path / "run").policies[0].name == "treat"


def test_a_study_leaves_a_users_files_alone(command):
    Path("docs").mkdir()
    for words, name in (
        (("benchmark", "suite=bounds"), "bounds.md"),
        (("reproduce", "experiment=ward"), "summary.csv"),
    ):
        Path("docs", name).write_text("mine")
        assert f"{name} is in the way" in command(*words, "out=docs").refusal()
        assert Path("docs", name).read_text() == "mine"
