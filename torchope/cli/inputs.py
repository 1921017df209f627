"""From a config to the API's arguments, with every check that needs no torch."""

import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchope.base.errors import TorchopeError
from torchope.base.hardware import hardware_of, processes
from torchope.base.launch import is_first_process
from torchope.base.naming import READING
from torchope.base.settings import Settings
from torchope.cli import keys, parts
from torchope.cli.keys import Config
from torchope.logs import Logs
from torchope.policies import Target, resolve
from torchope.worlds import World, make


def settings_of(config: Config, names: dict[str, str], stored: Settings | None = None) -> Settings:
    """The stored or default settings, changed by the keys in `names`."""
    values = {field: keys.flat(config)[key] for key, field in names.items()}
    if stored is not None:
        values = {field: value for field, value in values.items() if value != keys.STORED}
    try:
        return replace(stored or Settings(), **values)
    except TorchopeError as error:
        # Its message opens with the field's name, which users of the command know by its key.
        field, _, rest = str(error).partition(" ")
        key = next((key for key, own in names.items() if own == field), field)
        raise TorchopeError(f"{key} {rest}") from None


def check_trainer(config: Config) -> None:
    if processes(hardware_of(config["trainer"])) == 1 and not is_first_process():
        raise TorchopeError(
            "This process is one of several that were launched together, but the trainer is set for one. "
            "Set trainer.devices and trainer.num_nodes to match the launch."
        )


def world_of(env: Config) -> World | None:
    if "_target_" not in env:
        return None if env["name"] == "logs" else make(**env)
    world = parts.built("env", {key: value for key, value in env.items() if key != "name"})
    if not isinstance(world, World):
        raise TorchopeError(f"{env['_target_']} is not a world. Derive it from torchope.worlds.World.")
    return world


def read_logs(env: Config) -> Logs:
    if env["path"] is None:
        raise TorchopeError("Say where the logs are with env.path=FILE, or choose a world, as in env=ward.")
    columns = {role: names for role, names in env["columns"].items() if names is not None}
    options = {name: env[name] for name in READING if env[name] is not None}
    return Logs.read(env["path"], columns=columns, **options)


def listed(value: Any) -> list[Any]:
    return [] if value is None else value if isinstance(value, list) else [value]


def policies_of(config: Config, world: World | None) -> list[Any]:
    policies = listed(config["policy"])
    if config["policy"] is None and world:
        return list(world.default_policies)
    if not policies:
        raise TorchopeError(
            "Say which policy to evaluate: policy=table.csv, policy=rules.py:function, or a list such as "
            '"policy=[treat.csv,wait.csv]". `torchope simulate` writes examples.'
        )
    for policy in policies:
        if policies.count(policy) > 1:
            raise TorchopeError(f"policy lists {policy} more than once. List each policy once.")
        if not isinstance(policy, str) and world is None:
            raise TorchopeError(
                f"policy={policy} is a number, which only modelwin and gridworld take. "
                "For your own logs, give a table or a function."
            )
    return [os.path.expanduser(policy) if isinstance(policy, str) else policy for policy in policies]


def targets_of(
    policies: list[Any], logs: Logs, world: World | None, settings: Settings, levels: tuple | None
) -> list[Target]:
    """The policies laid over the logs, each under a name of its own."""
    steps = settings.steps
    if world and steps:
        targets = [world.over_horizon(policy, logs, steps) for policy in policies]
    elif world:
        targets = [world.target(policy, logs, settings.objective, settings.gamma) for policy in policies]
    else:
        for policy in policies:
            if isinstance(policy, str) and policy.isidentifier() and not os.path.exists(policy):
                raise TorchopeError(
                    f"There is no file {policy}, and only a simulated world knows policies by name. "
                    f"Give a table, as in policy={policy}.csv, or a function, as in policy=rules.py:{policy}."
                )
        targets = [resolve(policy, logs._rows, levels, on_logs=True) for policy in policies]
    uses = Counter(target.name for target in targets)
    return [
        target if uses[target.name] == 1 else replace(target, name=str(policy))
        for policy, target in zip(policies, targets, strict=True)
    ]


def named_levels(logs: Logs, latent: str) -> tuple | None:
    """The names that the confounder's levels will have in the fitted model."""
    return (logs._rows.posterior_levels or None) if latent == "given" else logs._rows.label_names


def label_of(path: str) -> str:
    """A file's name, made fit to be part of a folder's."""
    return re.sub(r"[^\w-]+", "-", Path(path).name.partition(".")[0])[:40] or "logs"
