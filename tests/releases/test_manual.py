"""Programs written against the first release's manual. They use no private name, and are never edited."""

import json
import runpy
import shutil
import sys
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import pytest

import torchope

RUN = Path(__file__).parent / "format1" / "run"
TRAINER = ["trainer.accelerator=cpu", "trainer.devices=1", "trainer.num_nodes=1", "trainer.strategy=auto"]
EVALUATION = {"objective": "average", "gamma": 0.99, "ratio": "game", "moment": "stationary"}
EVALUATION |= {"ratio_steps": 5, "weights": "simplex", "baselines": True}
EVALUATION_KEYS = ["objective=average", "gamma=0.99", "ratio=game", "ratio.moment=stationary"]
EVALUATION_KEYS += ["ratio.steps=5", "weights=simplex", "baselines=true"]


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)

    def command(*words, status=0):
        monkeypatch.setattr(sys, "argv", ["torchope", *words])
        with pytest.raises(SystemExit) as stop:
            runpy.run_module("torchope", run_name="__main__")
        out, err = capfd.readouterr()
        assert stop.value.code == status, err
        return out

    return command


def result(folder):
    return json.loads(Path(folder, "result.json").read_bytes())


def test_simulate_inspect_train_and_evaluate_take_every_key(run):
    run("simulate", "env=ward", "env.trajectories=10", "seed=1", "out=sample", "overwrite=true")
    pd.read_csv("sample/logs.csv").rename(columns={"action": "dose"}).to_csv("own.csv", index=False)
    logs = ["env=logs", "env.path=own.csv", "env.columns.action=dose", "env.categories=state"]
    logs += ["env.measurements=proxy"]
    assert "1,000 rows" in run("inspect", *logs, "policy=sample/treat.csv")
    latent = ["latent=neural", "latent.kind=discrete", "latent.levels=2", "latent.steps=5", "seed=3"]
    policies = "policy=[sample/treat.csv,sample/wait.csv]"
    run("train", *logs, policies, *latent, *EVALUATION_KEYS, *TRAINER, "out=first", "overwrite=false")
    files = {"report.html", "result.json", "model.ckpt", "config.yaml", "tensorboard"}
    assert {path.name for path in Path("first").iterdir()} == files
    again = ["checkpoint=first/model.ckpt", "policy=sample/wait.csv", "seed=3", *EVALUATION_KEYS, *TRAINER]
    run("evaluate", *again, "out=second", "overwrite=true")
    assert result("second")["policies"][0]["estimate"] == result("first")["policies"][1]["estimate"]
    run("evaluate", "checkpoint=first", "policy=sample/wait.csv", "seed=4", status=1)


@pytest.mark.parametrize(("latent", "source"), [("oracle", "oracle"), ("none", "none"), ("neural", "proxy")])
def test_each_posterior_of_a_world(run, latent, source):
    short = ["env.trajectories=10", "latent.kind=continuous", "latent.steps=5", "ratio=kernel"]
    run("train", "env=ward", f"latent={latent}", *short, "objective=discounted", "gamma=0.5", "out=run")
    assert (result("run")["identification"], result("run")["gamma"]) == (source, 0.5)


def test_the_options_and_the_studies_keys(run):
    assert version("torchope") in run("--version")
    for command in ("train", "evaluate", "simulate", "inspect", "reproduce", "benchmark"):
        assert command in run(command, "--help")
    assert "repetitions: 2" in run(
        "reproduce", "experiment=ward", "experiment.repetitions=2", "out=x", "--cfg", "job"
    )
    assert "seeds: 2" in run("benchmark", "suite=accuracy", "seeds=2", "out=x", "--cfg", "job")


def test_every_python_name(run):
    run("simulate", "env=ward", "env.trajectories=10", "out=sample")
    logs = torchope.Logs.read(
        "sample/logs.csv", columns={"reward": "reward"}, categories="state", measurements=None
    )
    latent = {"seed": 0, "latent": "neural", "kind": "discrete", "levels": 2, "latent_steps": 5}
    model = torchope.fit(logs, trainer={"accelerator": "cpu"}, folder="board", progress=False, **latent)
    assert isinstance(model, torchope.Model)
    model.save("model.ckpt")
    loaded = torchope.load("model.ckpt", trainer={"devices": 1}, progress=False)
    one = model.evaluate("sample/treat.csv", name="mine", **EVALUATION)
    both = loaded.compare({"mine": "sample/treat.csv", "other": "sample/wait.csv"}, **EVALUATION)
    assert isinstance(one, torchope.Result) and both.policies[0].estimate == pytest.approx(one.estimate)
    assert (one.name, one.truth, one.identification) == ("mine", None, "proxy")
    assert one.interval == tuple(one.to_dict()["interval"]) and one.warnings[0].code
    assert "paper" in one.estimates and "effective_sample_size" in one.diagnostics
    both.save("saved")
    assert torchope.Comparison.read("saved").to_dict() == both.to_dict()
    assert both.differences[0].first == "mine" and torchope.__version__ == version("torchope")
    with pytest.raises(torchope.TorchopeError):
        model.compare([])


def test_a_run_of_the_first_release_opens_whole_and_evaluates_alike(run):
    shutil.copytree(RUN, "old")
    assert torchope.Comparison.read("old").to_dict() == result("old")
    run("evaluate", "checkpoint=old", "out=new")
    for old, new in zip(result("old")["policies"], result("new")["policies"], strict=True):
        assert (new["name"], new["truth"]) == (old["name"], pytest.approx(old["truth"]))
        assert new["estimate"] == pytest.approx(old["estimate"], abs=old["standard_error"] / 10)
