"""Keys, and where they stand: in conf/, and in a nested config."""

from pathlib import Path
from typing import Any

import yaml

Config = dict[str, Any]

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries conf/ inside the package, and a checkout beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
OUTPUTS = Path("outputs")

COMMANDS = ("train", "evaluate", "improve", "simulate", "inspect", "reproduce", "benchmark")
SWEEPABLE = ("train", "evaluate", "improve")
GROUPS = ("env", "latent", "ratio", "trainer", "experiment")
_NETWORKS = ("ratio", "critic", "encoder", "embedding", "values", "history")
PARTS = (*(f"networks.{role}" for role in _NETWORKS), "trainer.callbacks", "trainer.logger")
# In `evaluate`, the value that the checkpoint holds.
STORED = "stored"


def groups(command: str) -> Config:
    """The groups in which a command chooses a file, each with its default."""
    entries = yaml.safe_load((CONF / f"{command}.yaml").read_bytes()).get("defaults", [])
    return {group: name for entry in entries if isinstance(entry, dict) for group, name in entry.items()}


def options(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def node(key: str) -> str:
    """Where a key's value lies in the config. A group has both a value and keys below."""
    return f"{key}.name" if key in GROUPS else key


def flat(config: Config, prefix: str = "") -> Config:
    """A config's values by their keys."""
    values: Config = {}
    for name, value in config.items():
        key = prefix[:-1] if name == "name" and prefix[:-1] in GROUPS else f"{prefix}{name}"
        values |= flat(value, f"{key}.") if isinstance(value, dict) else {key: value}
    return values
