"""Sampling trajectories of a finite world with one draw and one search a step.

Each (S, U) owns a stretch of the integers, cut into one piece for each outcome (A, S', U') that can follow.
"""

from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from torchope.worlds.tables import Tables

STRETCH = 2**48
# With fewer trajectories than this, a plain loop is quicker than a call to NumPy for each step.
FEW = 16
BLOCK = 2**16


@dataclass(frozen=True, eq=False)
class Walk:
    """Each [trajectories, horizon], or flat once endings have cut them, in the world's own numbering."""

    state: np.ndarray
    level: np.ndarray
    action: np.ndarray
    next_state: np.ndarray
    next_level: np.ndarray


def walk(tables: Tables, trajectories: int, horizon: int, random: np.random.Generator) -> Walk:
    """Trajectories of the logging policy, which run on through any ending."""
    levels = len(tables.prior)
    chance = tables.with_next_level(tables.behaviour[..., None] * tables.transition)
    state, level, action, next_state, next_level = np.nonzero(chance)
    cumulative = chance.reshape(tables.start.size, -1).cumsum(1)
    cumulative = (cumulative / cumulative[:, -1:]).reshape(chance.shape)[chance != 0]
    edges = (state * levels + level) * STRETCH + (cumulative * STRETCH).astype(np.int64)
    onward = (next_state * levels + next_level) * STRETCH

    first = random.choice(tables.start.size, trajectories, p=tables.start) * STRETCH
    outcome = random.integers(STRETCH, size=(trajectories, horizon))
    (_one_by_one if trajectories < FEW else _side_by_side)(outcome, first, edges, onward)
    return Walk(*(part.astype(np.int16)[outcome] for part in (state, level, action, next_state, next_level)))


def _side_by_side(draws: np.ndarray, origin: np.ndarray, edges: np.ndarray, onward: np.ndarray) -> None:
    """Replace each draw with the outcome that it picks."""
    for column in draws.T:
        outcome = edges.searchsorted(origin + column, side="right")
        column[:], origin = outcome, onward[outcome]


def _one_by_one(draws: np.ndarray, first: np.ndarray, edges: np.ndarray, onward: np.ndarray) -> None:
    """The same as `_side_by_side`."""
    cuts, origins = edges.tolist(), onward.tolist()
    for row, origin in zip(draws, first.tolist(), strict=True):
        for start in range(0, len(row), BLOCK):
            outcomes = []
            for draw in row[start : start + BLOCK].tolist():
                outcome = bisect_right(cuts, origin + draw)
                origin = origins[outcome]
                outcomes.append(outcome)
            row[start : start + BLOCK] = outcomes
