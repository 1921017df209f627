"""Worlds whose states are measurements, and whose true values come from a long simulation."""

from __future__ import annotations

import os
import re
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.base.files import write_atomically
from torchope.base.settings import Settings
from torchope.logs import Logs
from torchope.logs.columns.grid import measured_actions
from torchope.logs.rows import Column, Rows
from torchope.policies import Target, resolve
from torchope.policies.forms import dosing
from torchope.policies.models import is_code
from torchope.policies.sampling import seeded
from torchope.worlds.recording import foreign_logs, logged_column, logged_target, world_indices
from torchope.worlds.steering import Dosing, Steering
from torchope.worlds.world import BuiltInWorld

# From states [n, k] and confounders [n] to probabilities [n, A], or to amounts for a measured action.
Rule = Callable[[np.ndarray, np.ndarray], np.ndarray]
# From an objective and its gamma or horizon to a value and its standard error, or None if that is unknown.
Values = Callable[[str, float], tuple[float, float] | None]


@dataclass(frozen=True)
class MeasuredWorld(BuiltInWorld):
    endings: ClassVar[bool] = False

    @abstractmethod
    def policies(self) -> Mapping[str, Steering | Dosing]: ...

    @abstractmethod
    def _behaviour(self, states: np.ndarray, confounder: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _measure(self, rule: Rule, random: np.random.Generator) -> Values:
        """Follow a rule for long enough to know its value under every objective."""

    @property
    @abstractmethod
    def _levels(self) -> tuple | None:
        """Names for the confounder's values −1 and +1, or None if it is continuous."""

    def _logger(self, random: np.random.Generator) -> Rule:
        """A world whose action is a measurement adds its noise here."""
        return self._behaviour

    @property
    def _actions(self) -> int:
        """0 for a measurement."""
        return next(iter(self.policies().values())).actions

    def _essentials(self) -> MeasuredWorld:
        """This world without the settings that its own policies' values do not depend on."""
        return replace(self, trajectories=1, horizon=1, labeled=0.0)

    def target(
        self, policy: Any, logs: Logs, objective: str = Settings.objective, gamma: float = Settings.gamma
    ) -> Target:
        self._check_objective(objective, endings=self.endings)
        return self._valued(policy, logs, lambda values: values(objective, gamma), self.horizon)

    def over_horizon(self, policy: Any, logs: Logs, steps: int) -> Target:
        return self._valued(policy, logs, lambda values: values("horizon", steps), steps)

    def _valued(
        self, policy: Any, logs: Logs, value: Callable[[Values], tuple[float, float] | None], steps: int
    ) -> Target:
        rows = logs._rows
        if any(column.categories is not None for column in rows.state_columns):
            raise foreign_logs()
        if (rows.dose is None) != bool(self._actions):
            raise foreign_logs()
        actions = world_indices(rows.action_column, range(self._actions)) if self._actions else np.arange(0)
        if isinstance(policy, str) and policy in self.policies():
            own = self.policies()[policy]
            if self._actions:
                target = logged_target(policy, own(rows.states)[:, None], actions, np.ones(1))
            else:
                target = replace(resolve(own, rows, None, once=True), name=policy)
            truth = value(_own_values(self._essentials(), policy))
        else:
            target = self._resolved(policy, logs, self._levels)
            is_function = is_code(policy) or (isinstance(policy, str) and re.search(r":\w+$|\.json$", policy))
            if not is_function or len(actions) < self._actions or target.varies(steps):
                return target
            with nullcontext() if self._actions else seeded():
                truth = value(self._measure(self._rule(policy, rows), _truth_generator()))
        return target if truth is None else replace(target, truth=truth[0], truth_error=truth[1])

    def _rule(self, policy: Any, rows: Rows) -> Rule:
        """A user's function, called and checked just as it is on the logged states."""
        if not self._actions:
            doses = dosing(policy, rows)
            return lambda states, _: doses(states)

        def rule(states: np.ndarray, confounder: np.ndarray) -> np.ndarray:
            table = resolve(policy, replace(rows, states=states), self._levels, once=True).probabilities
            return table[:, 0] if table.shape[1] == 1 else table[np.arange(len(table)), (confounder > 0) * 1]

        return rule

    def logging_value(self, objective: str = Settings.objective, gamma: float = Settings.gamma) -> float:
        self._check_objective(objective, endings=self.endings)
        truth = _own_values(self._essentials(), None)(objective, gamma)
        if truth is None:
            raise TorchopeError(
                f"Some episodes of env={self.name} outlast the simulation, so the logging policy's value "
                "is unknown. Use objective=discounted with a gamma of 0.99 or less."
            )
        return truth[0]

    def write_policies(self, folder: str | os.PathLike[str]) -> list[Path]:
        """One file, with a function for each policy."""
        path = Path(folder) / "policies.py"
        functions = [policy.source(name) for name, policy in self.policies().items()]
        write_atomically(path, "\n\n".join(["import numpy as np\n", *functions]))
        return [path]

    def _rows(
        self,
        states: np.ndarray,
        names: list[str],
        action: np.ndarray,
        reward: np.ndarray,
        lengths: np.ndarray,
        ended: np.ndarray,
        proxies: dict[str, np.ndarray],
    ) -> Rows:
        """`states` has a point for each row, then the last point of each trajectory that has not `ended`."""
        size, last = len(action), lengths.cumsum() - 1
        trajectory = np.arange(len(lengths)).repeat(lengths)
        next_state = np.arange(1, size + 1)
        next_state[last] = np.where(ended, -1, size + (~ended).cumsum() - 1)
        return Rows(
            states=states,
            state_columns=tuple(Column(name) for name in names),
            state=np.arange(size),
            next_state=next_state,
            **self._logged(action),
            reward=reward,
            trajectory=trajectory,
            follows=np.diff(trajectory, prepend=-1) == 0,
            terminal=next_state < 0,
            proxies=np.stack(list(proxies.values()), axis=1),
            proxy_columns=tuple(Column(name) for name in proxies),
        )

    def _logged(self, action: np.ndarray) -> dict[str, Any]:
        """The fields of `Rows` that hold it."""
        if self._actions:
            column, position = logged_column("action", range(self._actions), action)
            return {"action": position[action], "action_column": column}
        names = ["action"] if action.shape[1] == 1 else [f"action_{at + 1}" for at in range(action.shape[1])]
        return measured_actions([Column(name) for name in names], action)


def settling(rewards: Iterable[np.ndarray], steps: int) -> Values:
    """From each step's rewards in many runs that never end, and forget their start in so many steps."""
    whole = np.stack(list(rewards))
    early, settled = whole[:steps].copy(), whole[steps:].mean(0)

    def values(objective: str, gamma: float) -> tuple[float, float]:
        if objective == "average":
            return mean_and_error(settled)
        if objective == "horizon":
            return mean_and_error(early[: int(gamma)].sum(0) + max(int(gamma) - steps, 0) * settled)
        return mean_and_error(gamma ** np.arange(steps) @ early + gamma**steps / (1 - gamma) * settled)

    return values


def mean_and_error(samples: np.ndarray) -> tuple[float, float]:
    """The mean of independent samples, and its standard error."""
    return float(samples.mean()), float(samples.std(ddof=1) / np.sqrt(len(samples)))


@lru_cache(maxsize=16)
def _own_values(world: MeasuredWorld, name: str | None) -> Values:
    """Of an offered policy, or of the logging policy if `name` is None."""
    if name is None:
        random = _truth_generator()
        return world._measure(world._logger(random), random)
    policy = world.policies()[name]
    return world._measure(lambda states, _: policy(states), _truth_generator())


def _truth_generator() -> np.random.Generator:
    # The spawn key sets this stream apart from that of every seed that logs can be given.
    return np.random.default_rng(np.random.SeedSequence(0, spawn_key=(1,)))
