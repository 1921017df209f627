"""An experiment's config, checked and laid out as runs."""

import json
from dataclasses import asdict, dataclass, replace
from hashlib import sha256
from itertools import product
from typing import Any

from torchope import TorchopeError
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
    level: float | None = None  # of the fault; alpha, in a neural run

    @property
    def key(self) -> str:
        """Stands for all that the answer depends on."""
        return sha256(json.dumps(asdict(self), sort_keys=True).encode()).hexdigest()[:20]

    def world(self) -> TabularWorld:
        settings: Config = self.env | {"trajectories": self.trajectories}
        world = make(**settings)
        if not isinstance(world, TabularWorld):
            raise TorchopeError(f"The paper's experiments need discrete states, which {world.name} lacks.")
        if self.kind != "noise" and self.level is not None:
            world = replace(world, alpha=self.level)
        # The paper's φ reads no labels. They are drawn last, so the trajectories stay the same.
        return world if self.kind == "neural" else replace(world, labeled=0.0)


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
    runs = _runs(config, fault or "baselines", "", fault)
    if config.get("neural_repetitions", 0) != 0:
        if fault == "noise":
            raise TorchopeError(
                "The neural path learns its own posterior, so experiment.noise cannot reach it. "
                "Set experiment.neural_repetitions=0."
            )
        runs += _runs(config, "neural", "neural_", fault)
    largest = max(runs, key=lambda run: run.trajectories)
    if not (isinstance(largest.env, dict) and isinstance(largest.env.get("name"), str)):
        raise TorchopeError("Name the experiment's world with experiment.env.name=WORLD.")
    if (world := largest.world()).offered(largest.policy) is None:
        offer = " or ".join(map(str, world.default_policies))
        raise TorchopeError(f"experiment.policy must be one of the world's own, such as {offer}.")
    return Experiment(str(config["title"]), fault, runs)


def _runs(config: Config, kind: str, prefix: str, fault: str | None) -> list[Run]:
    require_whole(f"experiment.{prefix}repetitions", count := config[f"{prefix}repetitions"], 2, 10_000)
    levels: list = list(map(float, _values(config, fault))) if fault else [None]
    cases = product(range(count), _values(config, f"{prefix}trajectories"), levels)
    return [Run(kind, config["env"], config["policy"], size, seed, level) for seed, size, level in cases]


def _values(config: Config, key: str) -> list:
    values = config[key] if isinstance(config[key], list) else [config[key]]
    if not values:
        raise TorchopeError(f"experiment.{key} is empty. Give it at least one value.")
    for value in values:
        if key in FAULTS:
            require_number(f"Each of experiment.{key}", value, 0, FAULTS[key])
        else:
            require_whole(f"Each of experiment.{key}", value, 1)
    return sorted(set(values))
