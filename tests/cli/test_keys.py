"""What the words on a command line come to."""

import re
from dataclasses import asdict, fields
from pathlib import Path

import pytest
import yaml

from torchope.base.naming import EVALUATION, READING, SETTINGS
from torchope.base.settings import _CHOICES, Hardware, Settings
from torchope.cli import inputs, keys
from torchope.cli.composition import defaults
from torchope.logs.rows import ROLES
from torchope.worlds import WORLDS


@pytest.fixture
def config(command):
    return lambda *words: yaml.safe_load(command("train", "--cfg", "job", *words).succeeded())


def test_the_command_and_the_api_have_the_same_settings(config):
    assert sorted(SETTINGS.values()) == sorted(field.name for field in fields(Settings))
    assert inputs.settings_of(config(), SETTINGS) == Settings()


def test_conf_has_the_librarys_defaults(config):
    assert config()["trainer"] == asdict(Hardware()) | {"callbacks": None, "logger": None}
    assert keys.options("env") == sorted([*WORLDS, "logs", "own"])
    for name, world in WORLDS.items():
        assert config(f"env={name}")["env"] == {"name": name} | {
            key.name: key.default for key in fields(world)
        }
    reading = dict.fromkeys(["path", *READING]) | {"columns": dict.fromkeys(ROLES)}
    assert config("env=logs")["env"] == {"name": "logs"} | reading
    for group in ("latent", "ratio"):
        assert [config(f"{group}={name}")[group]["name"] for name in keys.options(group)] == sorted(
            _CHOICES[group]
        )
    assert {key for key, value in defaults("evaluate").items() if value == keys.STORED} == {
        "seed",
        *EVALUATION,
    }
    assert defaults("simulate")["seed"] == Settings.seed


def test_every_value_in_conf_has_its_comment():
    files = [path for path in keys.CONF.rglob("*.yaml") if path.stem != "sweep"]
    values = [line for path in files for line in path.read_text().splitlines() if re.match(r" *\w+: ", line)]
    assert values and [line for line in values if "  # " not in line] == []


def test_a_key_may_have_both_a_value_and_keys_below(config):
    given = config("ratio.moment=stationary", "ratio=kernel", "latent=none", "latent.levels=auto")
    wanted = Settings(ratio="kernel", moment="stationary", latent="none", levels="auto")
    assert inputs.settings_of(given, SETTINGS) == wanted


@pytest.mark.parametrize(
    ("word", "value"),
    [
        ("policy=0.2", 0.2),
        ("policy=[0.1,-0.05]", [0.1, -0.05]),
        ("policy=rules.py:firm", "rules.py:firm"),
        ("policy=[treat.csv, wait (2).csv]", ["treat.csv", "wait (2).csv"]),
        ("policy=['/a b/c,d.csv','e.py:f']", ["/a b/c,d.csv", "e.py:f"]),
        ("policy=[Ann's.csv,Bob's.csv]", ["Ann's.csv", "Bob's.csv"]),
        ("env.path=Données 2024/étude, v2.csv", "Données 2024/étude, v2.csv"),
        (r"env.path=C:\data\logs.csv", r"C:\data\logs.csv"),
        ("env.columns.reward=007", "007"),
        ("env.columns.state=[Heart rate (bpm),true]", ["Heart rate (bpm)", "true"]),
        ("out=runs/seed=1", "runs/seed=1"),
    ],
)
def test_paths_and_names_arrive_as_typed(config, word, value):
    assert keys.flat(config("env=logs", word))[word.partition("=")[0]] == value


def test_a_file_whose_name_looks_like_a_list_is_one_policy(config):
    Path("a,b.csv").touch()
    assert config("policy=a,b.csv")["policy"] == "a,b.csv"


@pytest.mark.parametrize("name", keys.COMMANDS)
def test_help_lists_every_key(command, name):
    text = command(name, "--help").succeeded()
    assert [key for key in defaults(name) if f" {key}=" not in text] == []
    assert name in command().succeeded()
    assert ("The folder to write" in text) == (name != "inspect")


def test_the_manual_lists_every_key():
    manual = (Path(__file__).parents[2] / "docs" / "commands.md").read_text()
    listed = [key for name in keys.COMMANDS for key in defaults(name) if not key.startswith("env.")]
    assert [key for key in listed if f"`{key}`" not in manual] == []
