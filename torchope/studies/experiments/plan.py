"""An experiment's config, checked and laid out as runs."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import Any

from torchope.base.errors import TorchopeError
from torchope.worlds import TabularWorld, make
from torchope.worlds.world import require_number, require_whole

Config = dict[str, Any]
# What an experiment may vary besides the number of trajectories, each with its largest value.
FAULTS = {"alpha": 1.0, "noise": 100.0}


@dataclass(frozen=True)
class Run:
    """One simulated data set and what is done with it."""

    kind: str  # "baselines", "neural", or the fault that is planted
    env: Config
    policy: float | str
    trajectories: int
    seed: int
    level: float | None = None  # of the fault

    @property
    def key(self) -> str:
        """All that the answer depends on."""
        return json.dumps(asdict(self), sort_keys=True)

    def world(self) -> TabularWorld:
        settings: Config = self.env | {"trajectories": self.trajectories}
        world = make(**settings)
        if not isinstance(world, TabularWorld):
            raise TorchopeError(f"The paper's experiments need discrete states, which {world.name} lacks.")
        if self.kind == "neural":
            return world
        # The paper's φ reads no labels. They are drawn last, so the trajectories stay the same.
        world = replace(world, labeled=0.0)
        return replace(world, alpha=self.level) if self.kind == "alpha" and self.level is not None else world


@dataclass(frozen=True)
class Experiment:
    title: str
    fault: str | None
    runs: list[Run]


def experiments(config: Config) -> dict[str, Experiment]:
    """By the folder that each one writes, below `out`."""
    if "parts" not in config:
        return {"": _experiment(config)}
    return {name: _experiment(_overruled(part, config)) for name, part in config["parts"].items()}


def _overruled(part: Config, whole: Config) -> Config:
    return part | {key: value for key, value in whole.items() if key in part and value is not None}


def _experiment(config: Config) -> Experiment:
    fault = next((name for name in FAULTS if name in config), None)
    require_whole("experiment.repetitions", config["repetitions"], 2, 10_000)
    sizes = _values(config, "trajectories", lambda key, size: require_whole(key, size, 1))
    levels: list = [None]
    if fault:
        levels = _values(config, fault, lambda key, level: require_number(key, level, 0, FAULTS[fault]))
        levels = [float(level) for level in levels]
    runs = [
        Run(fault or "baselines", config["env"], config["policy"], size, seed, level)
        for seed, size, level in product(range(config["repetitions"]), sizes, levels)
    ]
    runs += _neural_runs(config)
    _check_world(max(runs, key=lambda run: run.trajectories))
    return Experiment(str(config["title"]), fault, runs)


def _check_world(run: Run) -> None:
    if not (isinstance(run.env, dict) and isinstance(run.env.get("name"), str)):
        raise TorchopeError("Name the experiment's world with experiment.env.name=WORLD.")
    if (world := run.world()).offered(run.policy) is None:
        offer = " or ".join(map(str, world.default_policies))
        raise TorchopeError(f"experiment.policy must be one of the world's own, such as {offer}.")


def _neural_runs(config: Config) -> list[Run]:
    repetitions = config.get("neural_repetitions", 0)
    if repetitions == 0:
        return []
    require_whole("experiment.neural_repetitions, unless it is 0,", repetitions, 2, 10_000)
    sizes = _values(config, "neural_trajectories", lambda key, size: require_whole(key, size, 1))
    return [
        Run("neural", config["env"], config["policy"], size, seed)
        for seed, size in product(range(repetitions), sizes)
    ]


def _values(config: Config, key: str, check: Callable[[str, Any], None]) -> list:
    values = config[key] if isinstance(config[key], list) else [config[key]]
    if not values:
        raise TorchopeError(f"experiment.{key} is empty. Give it at least one value.")
    for value in values:
        check(f"Each of experiment.{key}", value)
    return sorted(set(values))
