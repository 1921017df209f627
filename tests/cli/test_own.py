"""A user's own config files, networks, callbacks, loggers and worlds."""

import shutil
import sys
from pathlib import Path

import pytest
import torch
import yaml

FILE = ("--config-dir", "mine", "--config-name", "run")
WARD = ["env=ward", "env.proxies=2", "latent=none", "ratio.steps=5"]
SHORT = ("env.trajectories=5", "latent.steps=5", "ratio.steps=5")
PARTS = """
from pathlib import Path
import lightning
from torchope.worlds import Ward

class Clinic(Ward):
    pass

class Note(lightning.Callback):
    def __init__(self, file):
        self.file = file

    def on_train_end(self, trainer, module):
        with open(self.file, "a") as stream:
            print(type(module).__name__, file=stream)
"""


@pytest.fixture(autouse=True)
def mine(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "mine" / "env").mkdir(parents=True)
    (tmp_path / "mine" / "env" / "twice.yaml").write_text("defaults: [ward, _self_]\nproxies: 2")
    (tmp_path / "mine" / "base.yaml").write_text("env: ward\nlatent: none")
    (tmp_path / "own_parts.py").write_text(PARTS)
    yield
    sys.modules.pop("own_parts", None)


@pytest.fixture
def config(command):
    return lambda *words: yaml.safe_load(command(*words, "--cfg", "job").succeeded())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", []),
        ("env: {name: ward, proxies: 2}\nlatent: none\nratio: {steps: 5}", WARD),
        ("env: ward\nenv.proxies: 2\nlatent: none\nratio.steps: 5", WARD),
        ("defaults: [env: ward, latent: none, _self_]\nenv: {proxies: 2}\nratio: {steps: 5}", WARD),
        ("defaults: [train, override env: twice, override latent: none, _self_]\nratio: {steps: 5}", WARD),
        ("defaults: [base]\nenv.proxies: 2\nratio: {steps: 5}", WARD),
        ("defaults: [train, _self_]\nenv: {name: drift}", ["env=drift"]),
        (
            "env: {path: \"Ann's, v2.csv\", columns: {state: [a b, '007']}}",
            ["env.path=Ann's, v2.csv", "env.columns.state=[a b,007]"],
        ),
        (
            "seed: 3\nout: runs/${seed}\ntrainer: cuda\nbaselines: true",
            ["seed=3", "out=runs/3", "trainer.accelerator=cuda", "baselines=true"],
        ),
    ],
)
def test_a_file_is_the_same_as_its_keys(config, recwarn, text, words):
    Path("mine/run.yaml").write_text(text)
    assert config("train", *FILE) == config("train", *words)
    assert [str(warning.message) for warning in recwarn] == []


def test_the_command_line_overrules_a_file_and_chooses_among_the_users_groups(config):
    Path("mine/run.yaml").write_text("env: drift\nlatent: none\nratio: {steps: 9}")
    typed = ("-cd", "mine", "--config-name=run.yaml", "env=twice", "ratio.steps=5")
    assert config("train", *typed) == config("train", *WARD)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sed: 1", "Did you mean seed?"),
        ("latent: {level: 3}", "Did you mean latent.levels?"),
        ("env: {name: ward, behavior: 0.3}", "It belongs to env=modelwin"),
        ("env: wart", "Did you mean ward?"),
        ("defaults: [env: wart, _self_]", "env/wart"),
        ("seed: [1", "Cannot read mine/run.yaml"),
        ("- seed", "Cannot read mine/run.yaml"),
        ("hydra: {run: {dir: here}}", "on the command line"),
        ("networks: {actor: {_target_: torch.nn.Tanh}}", "no key networks.actor"),
        ("networks: {ratio: torch.nn.Tanh}", "needs a _target_"),
        ("networks: {ratio: {_target_: absent.Net}}", "Cannot build networks.ratio from absent.Net"),
        ("env: {_target_: own_parts.Clinic, beds: 3}", "beds"),
        ("env: {_target_: fractions.Fraction}", "not a world"),
        ("env: own", "needs a _target_"),
        (None, "There is no file mine/run.yaml"),
    ],
)
def test_a_mistake_in_a_file_gets_a_plain_message(command, text, cause):
    if text:
        Path("mine/run.yaml").write_text(text)
    assert cause in command("train", *FILE).refusal()
    assert not Path("outputs").exists()


def test_a_runs_config_repeats_it_but_replaces_no_other(command, result_in):
    command("train", "env=ward", *SHORT, "seed=2", "policy=treat", "out=a", "overwrite=true").succeeded()
    command("evaluate", "checkpoint=a", "ratio=kernel", "out=b").succeeded()
    for name, run in (("train", "a"), ("evaluate", "b")):
        words = (name, "--config-dir", run, "--config-name", "config", f"out={run}2")
        command(*words).succeeded()
        assert result_in(f"{run}2") == result_in(run)
        assert "finished run" in command(*words).refusal()


def test_the_first_releases_config_repeats_its_run(command, result_in):
    shutil.copytree(Path(__file__).parents[1] / "releases" / "format1" / "run", "old")
    command("train", "--config-dir", "old", "--config-name", "config", "out=new").succeeded()
    old, new = result_in("old"), result_in("new")
    assert old["run"]["settings"].items() <= new["run"]["settings"].items()
    for before, now in zip(old["policies"], new["policies"], strict=True):
        assert now["estimate"] == pytest.approx(before["estimate"], abs=before["standard_error"] / 2)


def test_a_sweep_starts_from_a_file(command, result_in):
    Path("mine/run.yaml").write_text(
        "env: {name: ward, trajectories: 5}\nlatent: none\nratio: kernel\nout: all"
    )
    assert "seed=4  finished" in command("train", *FILE, "-m", "seed=3,4").succeeded()
    assert [result_in(f"all/{job}")["run"]["settings"]["seed"] for job in (0, 1)] == [3, 4]


def test_own_parts_train_and_the_checkpoint_names_none(command, result_in):
    networks = [
        f"networks.{role}={{_target_:torch.nn.LazyLinear,out_features:1}}" for role in ("ratio", "critic")
    ]
    networks += ["networks.encoder._target_=torch.nn.LazyLinear", "networks.encoder.out_features=4"]
    watching = ["trainer.callbacks=[{_target_:own_parts.Note,file:notes}]", "trainer.logger.save_dir=csv"]
    watching.append("trainer.logger._target_=lightning.pytorch.loggers.CSVLogger")
    command("simulate", "env._target_=own_parts.Clinic", "env.trajectories=5", "out=.").succeeded()
    world = ("env._target_=own_parts.Clinic", "policy=treat.csv", *SHORT)
    command("train", *world, *networks, *watching, "out=run").succeeded()
    assert set(Path("notes").read_text().split()) == {"LatentModule", "GameModule"}
    assert list(Path("csv").rglob("metrics.csv"))
    assert b"own_parts" not in Path("run/model.ckpt").read_bytes()
    del sys.modules["own_parts"]
    again = ("evaluate", "checkpoint=run", "policy=treat.csv", "out=again")
    assert "networks.ratio._target_" in command(*again).refusal()
    command(*again, *networks).succeeded()
    assert "own_parts" not in sys.modules
    assert result_in("again")["policies"][0]["estimates"] == result_in("run")["policies"][0]["estimates"]


@pytest.mark.parametrize(
    "env", [{"name": "ward", "_target_": "own_parts.Clinic"}, {"name": "gym", "task": "own_parts:Task-v0"}]
)
def test_a_module_that_a_checkpoint_names_is_not_imported(command, monkeypatch, tmp_path, env):
    monkeypatch.syspath_prepend(tmp_path)
    command("train", "env=ward", "env.trajectories=5", "latent=none", "ratio=kernel", "out=run").succeeded()
    contents = torch.load("run/model.ckpt", weights_only=True)
    torch.save(contents | {"world": {"env": env}}, "changed.ckpt")
    command("evaluate", "checkpoint=changed.ckpt").refusal()
    assert "own_parts" not in sys.modules
