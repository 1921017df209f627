"""Hydra's composition of conf/, the keys and the overrides into one plain config."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchope.base.errors import TorchopeError
from torchope.cli import keys
from torchope.cli.keys import Config


@contextmanager
def session(command: str) -> Iterator[None]:
    """Hydra, set up for a command, with its errors made plain."""
    store = ConfigStore.instance()
    store.store(command, keys.nested(keys.defaults(command)), group="keys", package="_global_")
    for name in keys.environments():
        store.store(name, keys.nested({"env.name": name} | keys.env_defaults(name))["env"], group="env")
    try:
        with hydra.initialize_config_dir(str(keys.CONF), job_name=command, version_base="1.3"):
            yield
    except (HydraException, OmegaConfBaseException) as error:
        raise _plainly(error) from None


def compose(command: str, overrides: list[str]) -> Config:
    with session(command):
        whole = hydra.compose(command, overrides, return_hydra_config=True)
    config = resolved(OmegaConf.masked_copy(whole, [str(key) for key in whole if key != "hydra"]))
    experiment = whole.hydra.runtime.choices.get("experiment")
    if experiment and config["out"] is None:
        # The same folder every time, so that running an experiment again resumes it.
        config["out"] = str(keys.OUTPUTS / "reproduce" / experiment)
    return config


def resolved(config: DictConfig) -> Config:
    try:
        return cast(Config, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    except OmegaConfBaseException as error:
        raise _plainly(error) from None


def as_yaml(config: Config) -> str:
    return OmegaConf.to_yaml(config)


def _plainly(error: Exception) -> TorchopeError:
    cause = str(error).strip().partition("\n")[0].rstrip(".")
    hint = " Write \\${ for a ${ that is part of a name." if "nterpolation" in cause else ""
    return TorchopeError(f"Cannot use these settings: {cause}.{hint} --help lists the keys.")
