"""The keys that each command takes. Their defaults are those of the library's dataclasses."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from torchope.base.naming import EVALUATION, READING, SETTINGS
from torchope.base.settings import Hardware, Settings
from torchope.logs.rows import ROLES
from torchope.worlds import WORLDS

Config = dict[str, Any]

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries conf/ inside the package, and a checkout beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
OUTPUTS = Path("outputs")

# In `evaluate`, the value that the checkpoint holds.
STORED = "stored"


def environments() -> list[str]:
    return [*WORLDS, "logs"]


def experiments() -> list[str]:
    return sorted(path.stem for path in (CONF / "experiment").glob("*.yaml"))


def env_defaults(name: str) -> Config:
    if name == "logs":
        names = ["path", *(f"columns.{role}" for role in ROLES), *READING]
        return dict.fromkeys(f"env.{name}" for name in names)
    return {f"env.{field.name}": field.default for field in fields(WORLDS[name])}


def defaults(command: str) -> Config:
    """A command's keys, leaving out those of `env` and `experiment`, which depend on the one chosen."""
    settings = {key: getattr(Settings(), field) for key, field in SETTINGS.items()}
    trainer = {f"trainer.{name}": value for name, value in asdict(Hardware()).items()}
    folder = {"out": None, "overwrite": False}
    table: dict[str, Config] = {
        "train": {"policy": None} | folder | settings | trainer,
        "evaluate": {"checkpoint": None, "policy": None}
        | folder
        | dict.fromkeys(["seed", *EVALUATION], STORED)
        | trainer,
        "simulate": folder | {"seed": settings["seed"]},
        "inspect": {"policy": None},
        "reproduce": {"out": None},
        "benchmark": {"suite": None, "seeds": None, "out": None},
    }
    return table[command]


def node(key: str) -> str:
    """Where a key's value lies in the config. `latent` and `ratio` have both a value and keys below."""
    return f"{key}.name" if key in ("latent", "ratio") else key


def value_of(config: Config, key: str) -> Any:
    value: Any = config
    for name in node(key).split("."):
        value = value[name]
    return value


def nested(flat: Config) -> Config:
    config: Config = {}
    for key, value in flat.items():
        *parents, last = node(key).split(".")
        place = config
        for name in parents:
            place = place.setdefault(name, {})
        place[last] = value
    return config
