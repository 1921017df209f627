"""train and evaluate. Whatever can be checked is checked before torch loads or the folder changes."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import TypeVar

from omegaconf import OmegaConf

import torchope
from torchope.base.errors import TorchopeError
from torchope.base.hardware import cores
from torchope.base.naming import EVALUATION, SETTINGS
from torchope.base.paths import checkpoint_file
from torchope.base.settings import Settings, idle_gamma, idle_horizon
from torchope.cli import inputs, parts
from torchope.cli.composition import resolved
from torchope.cli.console import say_once
from torchope.cli.folder import check_free, claimed, publish
from torchope.cli.keys import Config, node
from torchope.logs import Logs
from torchope.policies import Target
from torchope.policies.inspection import before_fitting
from torchope.results import Comparison
from torchope.results.display import as_text
from torchope.worlds import World, make

# The networks are small, and more threads than this only wait for one another.
MOST_THREADS = 8
CHANGEABLE = {"seed": "seed"} | EVALUATION

T = TypeVar("T")
# A command's own checks. The first call needs only the world, and the second, whose answer is kept, the logs.
Prepare = Callable[[Config, World | None], Callable[[Logs, Settings, tuple | None], T]]
Run = Iterator[tuple["torchope.Model", T, Settings, Path]]
# The policies, and what their world would say of a warning.
Asked = tuple[list[Target], str | None]


def train(config: Config) -> None:
    with trained(config, _targets) as run:
        _finish(config, *run)


def evaluate(config: Config) -> None:
    with restored(config, _targets, "evaluate") as run:
        _finish(config, *run)


@contextmanager
def trained(config: Config, prepare: Prepare[T]) -> Run[T]:
    """A new model, in the run's folder."""
    inputs.check_trainer(config)
    settings, env = inputs.settings_of(config, SETTINGS), config["env"]
    world = inputs.world_of(env)
    if settings.latent == "oracle" and world is None:
        raise TorchopeError(
            "latent=oracle needs a simulated world. For your own posterior, add posterior_* columns to the "
            "logs and use latent=given."
        )
    with_logs = prepare(config, world)
    check_free(config)
    logs = world.simulate(settings.seed) if world else inputs.read_logs(env)
    prepared = with_logs(logs, settings, inputs.named_levels(logs, settings.latent))
    arguments = asdict(settings)
    if world and settings.latent == "oracle":
        arguments["latent"] = world.oracle(logs)
    _show(logs, settings, world)
    _mention_idle_keys(settings, Settings())
    own = {"trainer": parts.trainer_of(config), "networks": parts.networks_of(config)}
    with claimed(config, env["name"] if world else inputs.label_of(env["path"])) as folder:
        _share_cores(config["trainer"]["devices"])
        model = torchope.fit(logs, folder=folder, progress=True, **own, **arguments)
        if world:
            # A checkpoint names no code, so it keeps only a world of ours.
            model._world, model._grid = None if "_target_" in env else env, world.grid
        publish(folder, config, lambda stage: model.save(stage / "model.ckpt"))
        yield model, prepared, settings, folder


@contextmanager
def restored(config: Config, prepare: Prepare[T], label: str) -> Run[T]:
    """The checkpoint's model, in the run's folder."""
    inputs.settings_of(config, CHANGEABLE, Settings())
    inputs.check_trainer(config)
    if config["checkpoint"] is None:
        raise TorchopeError(
            "Say which model to use with checkpoint=FOLDER/model.ckpt, from `torchope train`."
        )
    checkpoint = checkpoint_file(config["checkpoint"])
    check_free(config)
    _share_cores(config["trainer"]["devices"])
    model = torchope.load(
        checkpoint, trainer=parts.trainer_of(config), networks=parts.networks_of(config), progress=True
    )
    settings = inputs.settings_of(config, CHANGEABLE, model._settings)
    if settings.seed != model._settings.seed:
        raise TorchopeError(
            f"The checkpoint was fitted with seed={model._settings.seed}. Train again for another seed."
        )
    # Gymnasium would import the module in a task such as module:Task, and a checkpoint runs no code.
    world = make(**model._world) if model._world and ":" not in str(model._world.get("task")) else None
    prepared = prepare(config, world)(model._logs, settings, model._levels)
    _show(model._logs, settings, world)
    _mention_idle_keys(settings, model._settings)
    with claimed(as_used(config, settings), label, keep=checkpoint) as folder:
        model._runtime = replace(model._runtime, folder=folder)
        if (folder / "model.ckpt").resolve() != checkpoint.resolve():
            publish(folder, config, lambda stage: model.save(stage / "model.ckpt"))
        yield model, prepared, settings, folder


def as_used(config: Config, settings: Settings) -> Config:
    """With values in place of `stored`."""
    used = OmegaConf.create()
    for key, field in CHANGEABLE.items():
        OmegaConf.update(used, node(key), getattr(settings, field))
    return config | resolved(used)


def _targets(config: Config, world: World | None) -> Callable[[Logs, Settings, tuple | None], Asked]:
    policies = inputs.policies_of(config, world)

    def with_logs(logs: Logs, settings: Settings, levels: tuple | None) -> Asked:
        targets = inputs.targets_of(policies, logs, world, settings, levels)
        return targets, world.advice(logs) if world else None

    return with_logs


def _show(logs: Logs, settings: Settings, world: World | None) -> None:
    say_once(f"{logs._summary() if world else before_fitting(logs, settings)}\n")


def _mention_idle_keys(settings: Settings, usual: Settings) -> None:
    # No mistake, since a sweep over objectives gives one gamma to all of them.
    if settings.gamma != usual.gamma and settings.objective != "discounted":
        say_once(f"Note: {idle_gamma(settings)}\n")
    if settings.horizon != usual.horizon and settings.objective != "horizon":
        say_once(f"Note: {idle_horizon(settings)}\n")


def _finish(config: Config, model: "torchope.Model", asked: Asked, settings: Settings, folder: Path) -> None:
    targets, advice = asked
    chosen = {field: getattr(settings, field) for field in EVALUATION.values()}
    comparison = model.compare(targets, **chosen)
    if advice and any(result.warnings for result in comparison.policies):
        comparison = Comparison._from_dict(comparison.to_dict() | {"advice": advice})
    publish(folder, config, comparison.save)
    say_once(f"\n{as_text(comparison.to_dict())}\n\nReport: {folder / 'report.html'}")


def _share_cores(processes: int) -> None:
    """Give torch this process's share of the cores, unless OMP_NUM_THREADS says how many."""
    import torch

    asked = os.environ.get("OMP_NUM_THREADS", "")
    torch.set_num_threads(
        max(1, int(asked) if asked.isdecimal() else min(cores() // processes, MOST_THREADS))
    )
