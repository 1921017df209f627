"""A small network and a tree of rules. Each takes a frame of states, and gives one of probabilities.

If the action is a measurement, the tree gives a frame of amounts, and the network a `Lottery` of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchope.policies.answers import Named
from torchope.policies.doses import Random
from torchope.policies.learned.conditions import Clause, allowed, amounts, places


@dataclass(frozen=True)
class Input:
    """A column as a network reads it: by an indicator for each category, or else as a standardised number."""

    column: str
    categories: Sequence[Any] = ()
    centre: float = 0.0
    scale: float = 1.0
    # Beyond the logged range the policy does what it does at the edge.
    low: float = 0.0
    high: float = 0.0

    def __call__(self, states: pd.DataFrame) -> np.ndarray:
        if self.categories:
            return places(states, self.column, self.categories)[:, None] == np.arange(len(self.categories))
        return (amounts(states, self.column).clip(self.low, self.high)[:, None] - self.centre) / self.scale


def encoded(inputs: Sequence[Input], states: pd.DataFrame) -> np.ndarray:
    return np.concatenate([own(states) for own in inputs], axis=1, dtype=np.float64)


@dataclass(frozen=True, eq=False, repr=False)
class Lottery(Named, Random):
    """Its `table` has a row for each state, with the chance of each dose. A simulation draws from it."""

    doses: pd.DataFrame

    @classmethod
    def of(cls, doses: pd.DataFrame, table: pd.DataFrame) -> "Lottery":
        def draw(count: int) -> np.ndarray:
            return doses.to_numpy()[_drawn(table, np.random.random((count, len(table))))]

        return cls(draw=draw, actions=doses.squeeze(axis=1), table=table, doses=doses)

    def sample(self, seed: int | None = None) -> pd.DataFrame:
        """One dose for each state."""
        chosen = _drawn(self.table, np.random.default_rng(seed).random(len(self.table)))
        return self.doses.iloc[chosen].set_axis(self.table.index)

    def __repr__(self) -> str:
        return repr(self.table.round(2))


def _drawn(chances: pd.DataFrame, uniform: np.ndarray) -> np.ndarray:
    sums = chances.to_numpy().cumsum(1)
    return (sums / sums[:, -1:] <= uniform[..., None]).sum(-1)


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    actions: tuple[Any, ...]
    forbidden: tuple[Clause, ...]
    inputs: tuple[Input, ...]
    layers: tuple[tuple[np.ndarray, np.ndarray], ...]  # weights [in, out] and biases, with ReLUs between
    doses: dict[str, list] = field(default_factory=dict)  # each measured action's value in each column

    def __call__(self, states: pd.DataFrame) -> Any:
        scores = encoded(self.inputs, states)
        for depth, (weights, biases) in enumerate(self.layers):
            scores = (np.maximum(scores, 0) if depth else scores) @ weights + biases
        scores = np.where(allowed(self.forbidden, states, self.actions), scores, -np.inf)
        odds = np.exp(scores - scores.max(1, keepdims=True))
        table = pd.DataFrame(odds / odds.sum(1, keepdims=True), states.index, list(self.actions))
        return Lottery.of(pd.DataFrame(self.doses), table) if self.doses else table

    @property
    def columns_read(self) -> list[str]:
        return list(dict.fromkeys(own.column for own in self.inputs))

    def __repr__(self) -> str:
        return (
            f"<a network from {', '.join(self.columns_read)} to the chances of {len(self.actions)} actions>"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Tree:
    actions: tuple[Any, ...]
    forbidden: tuple[Clause, ...]
    leaves: tuple[Clause, ...]  # each ranks every action, and takes the first that is allowed
    doses: dict[str, list] = field(default_factory=dict)

    def __call__(self, states: pd.DataFrame) -> pd.DataFrame:
        rank = np.full((len(states), len(self.actions)), np.nan)
        for leaf in self.leaves:
            place = {action: at for at, action in enumerate(leaf.actions)}
            rank[leaf.holds(states)] = [place.get(action, -1) for action in self.actions]
        if not (rank >= 0).all():
            raise ValueError("its rules do not rank every action in every state")
        choice = np.where(allowed(self.forbidden, states, self.actions), rank, np.inf).argmin(1)
        if self.doses:
            return pd.DataFrame(self.doses).iloc[choice].set_axis(states.index)
        return pd.DataFrame(np.eye(len(self.actions))[choice], states.index, list(self.actions))

    @property
    def columns_read(self) -> list[str]:
        return list(dict.fromkeys(one.column for leaf in self.leaves for one in leaf.conditions))

    def rules(self) -> list[str]:
        """A line for each leaf."""
        return [
            f"{'Where' if leaf.conditions else 'In'} {leaf.where}: "
            + ", or where that is forbidden, ".join(map(str, self._reached(leaf)))
            for leaf in self.leaves
        ]

    def _reached(self, leaf: Clause) -> list[Any]:
        """Its actions, but for those that are forbidden wherever an earlier one is, or everywhere."""
        found: dict[Any, set[tuple]] = {}
        for action in leaf.actions:
            places = {own.conditions for own in self.forbidden if action in own.actions}
            if () not in places and not any(earlier <= places for earlier in found.values()):
                found[action] = places
        return list(found)

    def __repr__(self) -> str:
        return "\n".join(self.rules())
