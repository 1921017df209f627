"""A small network and a tree of rules. Each takes a frame of states, and gives one of probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchope.policies.layout import positions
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
class Network:
    actions: tuple[Any, ...]
    forbidden: tuple[Clause, ...]
    inputs: tuple[Input, ...]
    layers: tuple[tuple[np.ndarray, np.ndarray], ...]  # weights [in, out] and biases, with ReLUs between

    def __call__(self, states: pd.DataFrame) -> pd.DataFrame:
        scores = encoded(self.inputs, states)
        for depth, (weights, biases) in enumerate(self.layers):
            scores = (np.maximum(scores, 0) if depth else scores) @ weights + biases
        scores = np.where(allowed(self.forbidden, states, self.actions), scores, -np.inf)
        odds = np.exp(scores - scores.max(1, keepdims=True))
        return pd.DataFrame(odds / odds.sum(1, keepdims=True), states.index, list(self.actions))

    def __repr__(self) -> str:
        columns = ", ".join(dict.fromkeys(own.column for own in self.inputs))
        return f"<a network from {columns} to the chances of {len(self.actions)} actions>"


@dataclass(frozen=True, eq=False, repr=False)
class Tree:
    actions: tuple[Any, ...]
    forbidden: tuple[Clause, ...]
    leaves: tuple[Clause, ...]  # each ranks every action, and takes the first that is allowed

    def __call__(self, states: pd.DataFrame) -> pd.DataFrame:
        rank = np.full((len(states), len(self.actions)), np.nan)
        for leaf in self.leaves:
            rank[leaf.holds(states)] = positions(self.actions, leaf.actions)
        if not (rank >= 0).all():
            raise ValueError("its rules do not rank every action in every state")
        choice = np.where(allowed(self.forbidden, states, self.actions), rank, np.inf).argmin(1)
        return pd.DataFrame(np.eye(len(self.actions))[choice], states.index, list(self.actions))

    def rules(self) -> list[str]:
        """A line for each leaf."""
        barred = {action for clause in self.forbidden for action in clause.actions}
        lines = []
        for leaf in self.leaves:
            free = next((at for at, own in enumerate(leaf.actions) if own not in barred), len(leaf.actions))
            choices = ", or where that is forbidden, ".join(map(str, leaf.actions[: free + 1]))
            lines.append(f"{'Where' if leaf.conditions else 'In'} {leaf.where}: {choices}")
        return lines

    def __repr__(self) -> str:
        return "\n".join(self.rules())
