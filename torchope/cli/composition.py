"""Hydra's composition of conf/ and the overrides into one plain config, and of a user's own files."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from torchope.base.errors import TorchopeError
from torchope.cli import keys
from torchope.cli.keys import Config


@contextmanager
def session(folder: Path = keys.CONF) -> Iterator[None]:
    """Hydra, set up for a folder of configs, with its errors made plain."""
    try:
        with hydra.initialize_config_dir(str(folder.resolve()), job_name="torchope", version_base="1.3"):
            yield
    except (HydraException, OmegaConfBaseException) as error:
        raise plainly(error) from None


def compose(command: str, overrides: list[str]) -> Config:
    with session():
        return resolved(hydra.compose(command, overrides))


@cache
def defaults(command: str, *choices: str) -> Config:
    """A command's keys and their defaults, given choices such as env=ward."""
    return keys.flat(compose(command, list(choices)))


def own_settings(folder: Path, name: str) -> Config:
    """What a user's file sets, by key, its defaults list included."""
    # Stand-ins for our files, which only name a choice. A world's defaults must not pass to another world.
    store = ConfigStore.instance()
    store.store("sweep", {})
    for command in keys.COMMANDS:
        store.store(command, {"defaults": [{group: None} for group in keys.groups(command)]})
    for group in keys.GROUPS:
        for option in keys.options(group):
            store.store(option, {"name": option}, group=group)
    with session(folder):
        try:
            return keys.flat(cast(Config, OmegaConf.to_container(hydra.compose(name))))
        except (YAMLError, OSError, ValueError, HydraException) as error:
            cause = " ".join(str(error).partition("Config search path")[0].split()).rstrip(".")
            raise TorchopeError(f"Cannot read {folder / name}.yaml as settings: {cause}.") from None


def resolved(config: DictConfig) -> Config:
    return cast(Config, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def plainly(error: Exception) -> TorchopeError:
    cause = str(error).strip().partition("\n")[0].rstrip(".")
    hint = " Write \\${ for a ${ that is part of a name." if "nterpolation" in cause else ""
    return TorchopeError(f"Cannot use these settings: {cause}.{hint} --help lists the keys.")
