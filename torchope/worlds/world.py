"""The protocol that a world follows, and what the built-in ones add to it."""

import math
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.base.settings import Settings
from torchope.logs import Logs
from torchope.logs.limits import MAX_ROWS
from torchope.logs.rows import Column, Rows
from torchope.policies import Target, resolve
from torchope.worlds.recording import foreign_logs

# How much of the last confounder carries over to the next, on the steps where `alpha` lets it.
STICKINESS = 0.95


@dataclass(frozen=True, eq=False)
class Oracle:
    """A simulator's own posteriors and behaviour policy, over K levels or quadrature nodes.

    The n rows, m states and A actions are the logs', in their order. An oracle may *show* the confounder:
    `blind`, `full` and `pairs` are then one-hot. With the last three fields left out, U is drawn afresh from
    `prior` at each step, and the action reads only the state and U.

    Attributes:
        prior: The share of steps at each level, in the long run of the logging policy.
        behaviour: P(a | s, u), averaged over any proxy that the logging policy reads.
        by_state: P(u | s), for a U that follows the state but is drawn afresh given it. It is then the
            same under every policy. None if U ignores the state, or if there are `pairs`.
        pairs: For a U that reads the last U or the last step. `pairs[i, u, v]` is the belief that row i has
            level u, and that level v goes with its next state. Its sum over v is `full[i]`, and its sum over
            u is `full[i + 1]` if the trajectory goes on. A last row has a v too, which means nothing after
            an ending. The first step's U is in `full`, at the first rows. A trait's pairs are diagonal.
        propensity: For a logging policy that reads proxies. `propensity[i, u]` is P(row i's action | its
            state, its proxies, u). It takes the place of `behaviour` under π_e in an importance ratio.
    """

    levels: tuple | None  # names, as in the labels; None for quadrature nodes
    nodes: np.ndarray | None  # [K], if the confounder is continuous
    prior: np.ndarray  # [K]
    behaviour: np.ndarray  # [m, K, A]
    blind: np.ndarray  # [n, K]: φ, given everything in the row but the reward
    full: np.ndarray  # [n, K]: q, given the whole row
    by_state: np.ndarray | None = None  # [m, K]
    pairs: np.ndarray | None = None  # [n, K, K]
    propensity: np.ndarray | None = None  # [n, K]


@dataclass(frozen=True)
class World(ABC):
    """Subclass it and write `simulate`. The rest is optional. Its fields are its `env.*` settings."""

    name: ClassVar[str]
    grid: ClassVar[tuple[int, int] | None] = None

    trajectories: int = 1000
    horizon: int = 100

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__.lower())

    def __post_init__(self) -> None:
        require_whole("env.trajectories", self.trajectories, 1)
        require_whole("env.horizon", self.horizon, 1)
        if self.trajectories * self.horizon > MAX_ROWS:
            raise TorchopeError(
                f"env.trajectories × env.horizon is {self.trajectories * self.horizon:,} rows, and a world "
                f"simulates at most {MAX_ROWS:,}. Lower one of them."
            )

    @abstractmethod
    def simulate(self, seed: int) -> Logs:
        """What the logging policy leaves behind."""

    def policies(self) -> Mapping[Any, Any]:
        """The world's own policies, by name."""
        return {}

    @property
    def default_policies(self) -> tuple:
        return tuple(self.policies())

    def truth(self, policy: str, objective: str, gamma: float) -> float | None:
        """The true value of one of `policies`, for `target`. None if it is unknown."""
        return None

    def target(
        self, policy: Any, logs: Logs, objective: str = Settings.objective, gamma: float = Settings.gamma
    ) -> Target:
        """A policy or the name of one, at the logged states, with its true value if that is known."""
        if not (isinstance(policy, str) and policy in self.policies()):
            return self._resolved(policy, logs, logs._rows.label_names)
        target = resolve(self.policies()[policy], logs._rows, logs._rows.label_names)
        return replace(target, name=policy, truth=self.truth(policy, objective, gamma))

    def over_horizon(self, policy: Any, logs: Logs, steps: int) -> Target:
        """As `target`, with the true sum of the first `steps` rewards if that is known."""
        return replace(self.target(policy, logs), truth=None, truth_error=None)

    def oracle(self, logs: Logs) -> Oracle:
        """What the simulator knows of each row's confounder."""
        raise TorchopeError(f"env={self.name} has no oracle. Use latent=neural, with labelled rows.")

    def logging_value(self, objective: str = Settings.objective, gamma: float = Settings.gamma) -> float:
        """The true value of the logging policy."""
        raise TorchopeError(f"env={self.name} has no logging_value method. Give it one, or use an estimate.")

    def advice(self, logs: Logs) -> str | None:
        """What the command adds under a result's warnings. An indented line is a command."""
        return None

    def write_policies(self, folder: str | os.PathLike[str]) -> list[Path]:
        """The default policies, as files of the kind that a user would write."""
        raise TorchopeError(
            f"env={self.name} has no write_policies method. Give it one, which may return []."
        )

    def _resolved(self, policy: Any, logs: Logs, levels: tuple | None) -> Target:
        """A user's policy. What can only be a mistaken name is not looked for as a file."""
        word = isinstance(policy, str) and policy.isidentifier() and not os.path.exists(policy)
        if word or is_number(policy):
            offer = " or ".join(f"policy={name}" for name in self.default_policies) or "an array"
            raise TorchopeError(
                f"env={self.name} has no policy {policy!r}. Use {offer}, a table or a function."
            )
        return resolve(policy, logs._rows, levels)


@dataclass(frozen=True)
class BuiltInWorld(World):
    labeled: float = 0.0
    alpha: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("env.labeled", self.labeled, 0, 1)
        require_number("env.alpha", self.alpha, 0, 1)

    def _labelled(
        self, rows: Rows, confounder: np.ndarray, levels: tuple | None, random: np.random.Generator
    ) -> Rows:
        """With the confounder on a share of rows, unless that comes to no row."""
        if not (
            self.labeled and (checked := random.random(len(confounder)) < self._label_chance(rows)).any()
        ):
            return rows
        labels = np.where(checked, confounder, np.nan)
        return replace(rows, confounder=labels, confounder_column=Column("confounder", levels))

    def _label_chance(self, rows: Rows) -> np.ndarray | float:
        return self.labeled

    def _logs(self, rows: Rows, seed: int) -> Logs:
        return Logs(rows, (f"Simulated by the world {self.name} with seed {seed}.",), self.name)

    def _seed_of(self, logs: Logs) -> int:
        if not (found := re.search(rf"world {self.name} with seed (\d+)", " ".join(logs._notes))):
            raise foreign_logs()
        return int(found[1])

    def _check_objective(self, objective: str, *, endings: bool) -> None:
        if objective == "horizon":
            raise TorchopeError("For a fixed horizon, ask the world's over_horizon(policy, logs, steps).")
        if objective == "episode" and not endings:
            raise TorchopeError(
                f"objective=episode needs episodes that end, and none does in env={self.name} as it is set. "
                "Use objective=average or objective=discounted, or env=ward env.discharge=0.2."
            )


def generator(seed: int) -> np.random.Generator:
    require_whole("seed", seed, 0)
    return np.random.default_rng(seed)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def require_number(key: str, value: Any, low: float, high: float, why: str = "") -> None:
    if not (is_number(value) and low <= value <= high):
        raise TorchopeError(f"{key} must be a number from {low:g} to {high:g}{why}, not {value!r}.")


def require_whole(key: str, value: Any, low: int, high: float = math.inf) -> None:
    if not (is_number(value) and isinstance(value, Integral) and low <= int(value) <= high):
        span = f"of at least {low}" if math.isinf(high) else f"from {low} to {high}"
        raise TorchopeError(f"{key} must be a whole number {span}, not {value!r}.")


def require_choice(key: str, value: Any, choices: Sequence[str]) -> None:
    if value not in choices:
        raise TorchopeError(f"{key} must be one of {', '.join(choices)}, not {value!r}.")
