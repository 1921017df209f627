"""The user's own networks, callbacks, loggers and worlds, built from a `_target_` that the user gave."""

import os
import sys
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from torchope.base.errors import TorchopeError
from torchope.cli.keys import Config


def built(key: str, part: Any) -> Any:
    if not (isinstance(part, dict) and part.get("_target_")):
        raise TorchopeError(f"{key} needs a _target_, as in {key}._target_=module.Name.")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return instantiate(part, _convert_="all")
    except InstantiationException as error:
        cause = (
            " ".join(str(error.__cause__ or error).split()).replace("got an unexpected", "has no").rstrip(".")
        )
        raise TorchopeError(
            f"Cannot build {key} from {part['_target_']}: {cause}. Its module must be installed or in this "
            "folder, and the keys beside _target_ are its arguments."
        ) from None


def networks_of(config: Config) -> Config:
    from torch import nn

    def network(key: str, part: Config) -> Any:
        # A module is built anew by each training, so that the run's seed decides its first weights.
        return (lambda _: built(key, part)) if isinstance(made := built(key, part), nn.Module) else made

    return {name: network(f"networks.{name}", part) for name, part in config["networks"].items() if part}


def trainer_of(config: Config) -> Config:
    trainer = dict(config["trainer"])
    for name in ("callbacks", "logger"):
        if given := trainer.pop(name):
            named = isinstance(given, dict) and all(isinstance(part, dict) for part in given.values())
            listed = given.values() if named else given if isinstance(given, list) else [given]
            trainer[name] = [built(f"trainer.{name}", part) for part in listed]
    return trainer
