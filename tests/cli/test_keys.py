"""What the words on a command line come to."""

from dataclasses import fields
from pathlib import Path

import pytest
import yaml

from torchope.base.naming import SETTINGS
from torchope.base.settings import Settings
from torchope.cli import inputs, keys
from torchope.cli.composition import defaults


@pytest.fixture
def config(command):
    return lambda *words: yaml.safe_load(command("train", "--cfg", "job", *words).succeeded())


def test_the_command_and_the_api_have_the_same_settings(config):
    assert sorted(SETTINGS.values()) == sorted(field.name for field in fields(Settings))
    assert inputs.settings_of(config(), SETTINGS) == Settings()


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


def test_the_manual_lists_every_key():
    manual = (Path(__file__).parents[2] / "docs" / "commands.md").read_text()
    listed = [key for name in keys.COMMANDS for key in defaults(name) if not key.startswith("env.")]
    assert [key for key in listed if f"`{key}`" not in manual] == []
