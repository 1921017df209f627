"""Whether a quantity goes with the logs' columns, beyond what chance explains."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchope.logs.rows import Column, Rows

# These tests run on every file, and on each of its columns.
LEVEL = 1e-5
BINS = 10
# Enough to find what matters, at a cost that does not grow with the logs.
SAMPLE = 50_000


def sample(chosen: np.ndarray) -> np.ndarray:
    """The positions of the chosen rows, or of a fixed random share of them."""
    at = np.flatnonzero(chosen)
    return at if len(at) <= SAMPLE else np.sort(np.random.default_rng(0).choice(at, SAMPLE, replace=False))


def groups(column: Column, values: np.ndarray) -> np.ndarray:
    """Its categories, or a measurement's tenths. Empty cells are group 0."""
    if column.categories is None:
        values = np.floor(pd.Series(values).rank(pct=True).to_numpy() * BINS * (1 - 1e-9))
    return np.nan_to_num(values, nan=-1).astype(np.int64) + 1


def decisions(rows: Rows, at: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """These rows grouped by each column of the state and of the action, with its name."""
    parts, actions = rows.action_values()
    for columns, values in ((rows.own_columns, rows.own_states()[rows.state[at]]), (parts, actions[at])):
        for column, cells in zip(columns, values.T, strict=True):
            yield column.name, groups(column, cells)


def explained(values: np.ndarray, group: np.ndarray) -> float:
    """The share of the variance that lies between the groups, or 0 if chance explains it."""
    group = pd.factorize(group)[0]
    sizes = np.bincount(group)
    left = values - (np.bincount(group, values) / sizes)[group] if len(values) else values
    return gain(values - values.sum() / max(len(values), 1), left, len(sizes) - 1, len(values) - 1)


def gain(before: np.ndarray, after: np.ndarray, spent: int, free: int) -> float:
    """The share of the residuals' variance that `spent` of `free` degrees of freedom remove, or 0.

    By chance, `free` times that share is chi-squared, whose tail Laurent and Massart (2000) bound.
    """
    total, log = before @ before, -np.log(LEVEL)
    if not 0 < spent < free or total <= 0:
        return 0.0
    share = 1 - after @ after / total
    if free * share <= spent + 2 * np.sqrt(spent * log) + 2 * log:
        return 0.0
    return float(1 - (1 - share) * free / (free - spent))
