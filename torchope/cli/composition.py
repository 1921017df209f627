"""Hydra's composition of conf/ and the overrides into one plain config, and of a user's own files."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import cast
from warnings import catch_warnings

import hydra
import yaml
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchope.base.errors import TorchopeError
from torchope.base.files import write_atomically
from torchope.cli import keys
from torchope.cli.keys import Config
from torchope.cli.quoting import quoted


@contextmanager
def session(folder: Path = keys.CONF) -> Iterator[None]:
    """Hydra, set up for a folder of configs, with its errors made plain."""
    try:
        with hydra.initialize_config_dir(str(folder.resolve()), job_name="torchope", version_base="1.3"):
            yield
    except (HydraException, OmegaConfBaseException) as error:
        raise _plainly(error) from None


def compose(command: str, overrides: list[str]) -> Config:
    with session():
        return resolved(hydra.compose(command, overrides))


@cache
def defaults(command: str, *choices: str) -> Config:
    """A command's keys and their defaults, given choices such as env=ward."""
    return keys.flat(compose(command, list(choices)))


def own_settings(folder: Path, name: str) -> Config:
    """What a user's file sets, by key, its defaults list included."""
    with TemporaryDirectory() as scratch, session(folder), catch_warnings(action="ignore"):
        # Stand-ins for our files, which only name a choice. One world's defaults must not pass to another.
        for file in (path.relative_to(keys.CONF) for path in keys.CONF.rglob("*.yaml")):
            slots = [{group: None} for group in keys.groups(file.stem)] if file.stem in keys.COMMANDS else []
            body = {"name": file.stem} if file.parent.name else {"defaults": slots}
            write_atomically(scratch / file, yaml.safe_dump(body))
        try:
            whole = hydra.compose(name, [f"hydra.searchpath=[{quoted(f'file://{scratch}')}]"])
            return keys.flat(cast(Config, OmegaConf.to_container(whole)))
        except (yaml.YAMLError, OSError, ValueError, HydraException) as error:
            cause = " ".join(str(error).partition("Config search path")[0].split()).rstrip(".")
            raise TorchopeError(f"Cannot read {folder / name}.yaml as settings: {cause}.") from None


def resolved(config: DictConfig) -> Config:
    try:
        plain = cast(Config, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    except OmegaConfBaseException as error:
        raise _plainly(error) from None
    if not isinstance(plain.get("overwrite", False), bool):
        raise TorchopeError(f"overwrite must be true or false, not {plain['overwrite']!r}.")
    return plain


def _plainly(error: Exception) -> TorchopeError:
    cause = str(error).strip().partition("\n")[0].rstrip(".")
    hint = " Write \\${ for a ${ that is part of a name." if "nterpolation" in cause else ""
    return TorchopeError(f"Cannot use these settings: {cause}.{hint} --help lists the keys.")
