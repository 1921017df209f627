"""Between a world's own numbering and the logs, which know only the states and actions that occurred."""

from collections.abc import Sequence

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs.rows import Column
from torchope.policies import Target


def logged_column(name: str, names: Sequence, *occurrences: np.ndarray) -> tuple[Column, np.ndarray]:
    """The column of those `names` that occur, and the position in it of each of the world's indices."""
    seen = np.zeros(len(names), dtype=bool)
    for indices in occurrences:
        seen[indices] = True
    return Column(name, tuple(names[index] for index in np.flatnonzero(seen).tolist())), seen.cumsum() - 1


def world_indices(column: Column | None, names: Sequence) -> np.ndarray:
    """The world's index of each of a column's categories."""
    if column is None or column.categories is None or not set(column.categories) <= set(names):
        raise foreign_logs()
    return np.array([names.index(category) for category in column.categories], dtype=np.int64)


def foreign_logs() -> TorchopeError:
    return TorchopeError("These logs do not come from this world. Use the logs that it simulated.")


def logged_target(name: str, probabilities: np.ndarray, actions: np.ndarray, prior: np.ndarray) -> Target:
    """A policy over all of the world's actions, [m, L, A], cut down to the logged `actions`."""
    if len(actions) == probabilities.shape[2]:
        return Target(name, probabilities[:, :, actions])
    kept = probabilities[:, :, actions]
    total = kept.sum(2, keepdims=True)
    kept = np.divide(kept, total, out=np.full_like(kept, 1 / len(actions)), where=total > 0)
    lost = np.delete(probabilities, actions, axis=2).sum(2)
    return Target(name, kept, unlogged=(lost * prior).sum(1))


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Rows of log weights as probabilities."""
    top = log_weights.max(1, keepdims=True)
    if not np.isfinite(top).all():
        raise foreign_logs()
    weights = np.exp(log_weights - top)
    return weights / weights.sum(1, keepdims=True)
