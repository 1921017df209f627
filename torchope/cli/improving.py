"""improve: a better policy, from a checkpoint or from logs."""

from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

from torchope.base.errors import TorchopeError
from torchope.base.naming import SETTINGS
from torchope.base.settings import Search, Settings
from torchope.cli import inputs, keys, runs
from torchope.cli.composition import defaults
from torchope.cli.console import say_once
from torchope.cli.folder import publish
from torchope.cli.keys import Config
from torchope.logs import Logs
from torchope.policies import Target
from torchope.results.display import as_text
from torchope.worlds import World


def improve(config: Config) -> None:
    asked = Search(**{field.name: config["improve"][field.name] for field in fields(Search)})
    _check_source(config)

    if config["checkpoint"] is None:
        # With no checkpoint, `stored` stands for the usual value.
        run = runs.trained(runs.as_used(config, inputs.settings_of(config, SETTINGS, Settings())), _prepare)
    else:
        run = runs.restored(config, _prepare, "improve")
    with run as (model, (limits, target), settings, folder):
        found = model._improve(settings, asked, limits, target)
        files = found.result.to_dict()["improvement"]["files"]
        publish(folder, config, found.save)
        places = "".join(f"{Path(name).stem.capitalize()}: {folder / name}\n" for name in files)
        say_once(f"\n{as_text(found.result.to_dict())}\n\n{places}Report: {folder / 'report.html'}")


def _prepare(config: Config, world: World | None) -> Callable[[Logs, Settings, tuple | None], tuple]:
    """The user's limits, and what lays a policy over the logs with any true value."""
    start = config["improve"]["start"]
    starts = [] if start is None else inputs.policies_of({"policy": start}, world)

    def with_logs(logs: Logs, settings: Settings, levels: tuple | None) -> tuple:
        from torchope.model.improving.choosing import Limits

        def target(policy: Any) -> Target:
            return inputs.targets_of([policy], logs, world, settings, levels)[0]

        return Limits.of(logs._rows, config["improve"]["forbid"], *map(target, starts)), target

    return with_logs


def _check_source(config: Config) -> None:
    own, usual = keys.flat(config), defaults("improve")
    changed = [
        key for key in own if key.split(".")[0] in ("env", "latent", "history") and own[key] != usual.get(key)
    ]
    if config["checkpoint"] is not None and changed:
        raise TorchopeError(
            f"The checkpoint fixes the logs and the latent model, so {changed[0]} cannot be set beside it. "
            "Leave out one of them."
        )
    if config["checkpoint"] is None and own["env"] == "logs" and own["env.path"] is None:
        raise TorchopeError(
            "Say what to learn from: checkpoint=FOLDER/model.ckpt, env.path=FILE, or a world, as in env=ward."
        )
    for key in ("improve.start", "improve.forbid"):
        if isinstance(own.get(key, []), list):
            raise TorchopeError(f"{key} takes one value, such as the name of a file.")
