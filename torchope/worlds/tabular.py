"""Worlds with finitely many states: their logs, their oracle and their policies, all from the tables."""

import os
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.base.files import write_atomically
from torchope.base.settings import Settings
from torchope.logs import Logs
from torchope.logs.formulas import as_csv
from torchope.logs.rows import Column, Rows
from torchope.policies import Target, resolve
from torchope.worlds.recording import foreign_logs, logged_column, logged_target, normalised, world_indices
from torchope.worlds.tables import Tables
from torchope.worlds.walk import Walk, walk
from torchope.worlds.world import BuiltInWorld, Oracle, generator


@dataclass(frozen=True)
class TabularWorld(BuiltInWorld):
    @abstractmethod
    def _tabulate(self) -> Tables: ...

    def offered(self, policy: Any) -> tuple[str, np.ndarray] | None:
        """The name and the table [S, K or 1, A] of a policy, if it is one of the world's own."""
        own = self.policies()
        return (policy, own[policy]) if isinstance(policy, str) and policy in own else None

    @cached_property
    def tables(self) -> Tables:
        return self._tabulate()

    def indices(self, logs: Logs) -> tuple[np.ndarray, np.ndarray]:
        """The tables' index of each of the m logged states, and of each logged action."""
        rows = logs._rows
        if len(rows.state_columns) != 1:
            raise foreign_logs()
        states = world_indices(rows.state_columns[0], self.tables.states)
        actions = world_indices(rows.action_column, self.tables.actions)
        return states[rows.states[:, 0].astype(np.int64)], actions

    def simulate(self, seed: int) -> Logs:
        tables, random = self.tables, generator(seed)
        path, ended, lengths = self._walk(random)
        reward = tables.reward[path.state, path.level, path.action]
        if tables.reward_noise:
            reward += random.normal(0, tables.reward_noise, len(reward))
        rows = _rows(tables, path.state, path.action, path.next_state, ended, lengths)
        return self._logs(self._observed(replace(rows, reward=reward), path, random), seed)

    def _walk(self, random: np.random.Generator) -> tuple[Walk, np.ndarray, np.ndarray]:
        """The logged steps, whether each is an ending, and the trajectories' lengths."""
        path = walk(self.tables, self.trajectories, self.horizon, random)
        ended = _endings(self.tables, path.state, random)
        kept = ended.cumsum(1, dtype=np.int32) == ended  # no ending before this step
        return Walk(*(part[kept] for part in vars(path).values())), ended[kept], kept.sum(1)

    def _observed(self, rows: Rows, path: Walk, random: np.random.Generator) -> Rows:
        """With the proxies and the labels."""
        tables, level = self.tables, path.level
        columns = tuple(
            Column(f"proxy_{number}" if len(tables.proxies) > 1 else "proxy", tuple(range(table.shape[1])))
            for number, table in enumerate(tables.proxies, 1)
        )
        rows = replace(rows, proxies=_readings(tables, level, random), proxy_columns=columns)
        return self._labelled(rows, level, tables.levels, random)

    def oracle(self, logs: Logs) -> Oracle:
        tables, rows = self.tables, logs._rows
        states, actions = self.indices(logs)
        state, action = states[rows.state], actions[rows.action]
        moved = tables.transition[state, :, action, states[rows.next_state]]
        blind = tables.prior * tables.behaviour[state, :, action] * _side_evidence(tables, rows)
        blind *= np.where(rows.next_state[:, None] >= 0, moved, 1)
        miss = rows.reward[:, None] - tables.reward[state, :, action]
        with np.errstate(divide="ignore"):
            blind = np.log(blind)
            paid = (
                -0.5 * (miss / tables.reward_noise) ** 2 if tables.reward_noise else np.log(abs(miss) < 1e-9)
            )
        behaviour = tables.behaviour[states][:, :, actions]
        return Oracle(
            tables.levels, None, tables.prior, behaviour, normalised(blind), normalised(blind + paid)
        )

    def target(
        self, policy: Any, logs: Logs, objective: str = Settings.objective, gamma: float = Settings.gamma
    ) -> Target:
        self._check_objective(objective, endings=bool(self.tables.ending.any()))
        target, table = self._laid_out(policy, logs)
        if table is None or target.varies(self.horizon):
            return target
        return replace(target, truth=self.tables.value(table, objective, gamma))

    def over_horizon(self, policy: Any, logs: Logs, steps: int) -> Target:
        target, table = self._laid_out(policy, logs)
        if not target.varies(steps):
            return target if table is None else replace(target, truth=self.tables.total([table] * steps))
        states, actions = self.indices(logs)
        if (len(states), len(actions)) != self.tables.behaviour.shape[::2]:
            return target
        own = (
            target.at(step, states.argsort()).probabilities[:, :, actions.argsort()] for step in range(steps)
        )
        return replace(target, truth=self.tables.total(own))

    def _laid_out(self, policy: Any, logs: Logs) -> tuple[Target, np.ndarray | None]:
        """At the logged states, and over the whole world if it can be told there."""
        states, actions = self.indices(logs)
        if own := self.offered(policy):
            return logged_target(own[0], own[1][states], actions, self.tables.prior), own[1]
        target = self._resolved(policy, logs, self.tables.levels)
        return target, self._everywhere(policy, target, states, actions)

    def _everywhere(
        self, policy: Any, target: Target, states: np.ndarray, actions: np.ndarray
    ) -> np.ndarray | None:
        """A user's policy as a table over the whole world, or None if it leaves some of that open."""
        size, _, choices = self.tables.behaviour.shape
        if (len(states), len(actions)) == (size, choices):
            return target.probabilities[states.argsort()][:, :, actions.argsort()]
        if not (callable(policy) or isinstance(policy, str | os.PathLike) or hasattr(policy, "columns")):
            return None
        state, action = np.divmod(np.arange(size * choices), choices)
        census = _rows(self.tables, state, action, state, state < 0, np.ones_like(state))
        try:
            return resolve(policy, census, self.tables.levels).probabilities
        except TorchopeError:
            return None

    def logging_value(self, objective: str = Settings.objective, gamma: float = Settings.gamma) -> float:
        self._check_objective(objective, endings=bool(self.tables.ending.any()))
        return self.tables.value(self.tables.behaviour, objective, gamma)

    def write_policies(self, folder: str | os.PathLike[str]) -> list[Path]:
        paths = []
        for name, table in filter(None, map(self.offered, self.default_policies)):
            # An equals sign would have to be quoted on the command line.
            paths.append(Path(folder) / f"{name.replace('=', '-')}.csv")
            write_atomically(paths[-1], _as_csv(self.tables, table))
        return paths


def _endings(tables: Tables, state: np.ndarray, random: np.random.Generator) -> np.ndarray:
    if not tables.ending.any():
        return np.zeros(state.shape, dtype=bool)
    return random.random(state.shape) < tables.ending[state]


def _readings(tables: Tables, level: np.ndarray, random: np.random.Generator) -> np.ndarray:
    readings = np.zeros((len(level), len(tables.proxies)))
    for column, table in zip(readings.T, tables.proxies, strict=True):
        column[:] = (random.random((len(level), 1)) >= table.cumsum(1)[:, :-1][level]).sum(1)
    return readings


def _rows(
    tables: Tables,
    state: np.ndarray,
    action: np.ndarray,
    next_state: np.ndarray,
    ended: np.ndarray,
    lengths: np.ndarray,
) -> Rows:
    """Rows with no rewards, proxies or labels yet. An ending hides the next state."""
    state_column, state_position = logged_column("state", tables.states, state, next_state[~ended])
    action_column, action_position = logged_column("action", tables.actions, action)
    trajectory = np.arange(len(lengths)).repeat(lengths)
    return Rows(
        states=np.arange(state_position[-1] + 1.0)[:, None],
        state_columns=(state_column,),
        state=state_position[state],
        next_state=np.where(ended, -1, state_position[next_state]),
        action=action_position[action],
        action_column=action_column,
        reward=np.zeros(len(state)),
        trajectory=trajectory,
        follows=np.diff(trajectory, prepend=-1) == 0,
        terminal=ended,
        proxies=np.zeros((len(state), 0)),
    )


def _side_evidence(tables: Tables, rows: Rows) -> np.ndarray:
    """P(proxies, label | U), [n, K]."""
    if len(rows.proxy_columns) != len(tables.proxies):
        raise foreign_logs()
    levels = len(tables.levels)
    evidence = np.ones((len(rows.state), levels))
    views = [
        (readings, table[:, world_indices(column, range(table.shape[1]))])
        for readings, column, table in zip(rows.proxies.T, rows.proxy_columns, tables.proxies, strict=True)
    ]
    if rows.confounder is not None:
        views.append(
            (rows.confounder, np.eye(levels)[:, world_indices(rows.confounder_column, tables.levels)])
        )
    for readings, table in views:
        present = ~np.isnan(readings)
        evidence[present] *= table.T[readings[present].astype(np.int64)]
    return evidence


def _as_csv(tables: Tables, policy: np.ndarray) -> str:
    import pandas as pd

    lines = [
        (tables.states[state], tables.levels[level], tables.actions[action], probability)
        for (state, level, action), probability in np.ndenumerate(policy)
    ]
    frame = pd.DataFrame(lines, columns=["state", "confounder", "action", "probability"])
    return as_csv(frame if policy.shape[1] > 1 else frame.drop(columns="confounder"), float_format="%.12g")
