"""Check that numbers are probabilities, and say what they look like if they are not."""

from collections.abc import Callable

import numpy as np

from torchope.base.errors import TorchopeError

# Enough for probabilities that were rounded to three decimals.
TOLERANCE = 0.005
# What is left of a zero after subtraction in single precision.
ROUNDING = 1e-6


def normalised(values: np.ndarray, what: str, where: Callable[[int], str]) -> np.ndarray:
    """The rows of `values`, scaled to sum to exactly one."""
    if not _sound(values):
        check_groups(values.ravel(), np.arange(len(values)).repeat(values.shape[1]), what, where)
    values = values.clip(0)
    return values / values.sum(1, keepdims=True)


def check_groups(values: np.ndarray, group: np.ndarray, what: str, where: Callable[[int], str]) -> None:
    """Each group of `values` must be a distribution. `where` names a group, as in "in state 3"."""
    present = np.bincount(group) > 0
    with np.errstate(over="ignore", invalid="ignore"):
        exponentials, totals = np.bincount(group, np.exp(values)), np.bincount(group, values)
    if (values < 0).any() and (np.abs(exponentials - 1)[present] <= 10 * TOLERANCE).all():
        raise TorchopeError(f"{what} look like log-probabilities. Give their exponentials instead.")
    if (bad := ~np.isfinite(values)).any():
        raise TorchopeError(
            f"{what} include {values[bad][0]} {where(group[bad][0])}. Give a number from 0 to 1 for each."
        )
    if (bad := values < -ROUNDING).any():
        raise TorchopeError(
            f"{what} include the negative number {values[bad][0]:.4g} {where(group[bad][0])}, so they look "
            "like scores, logits or log-probabilities. Turn them into probabilities, "
            "for example with a softmax."
        )
    if (off := present & (np.abs(totals - 1) > TOLERANCE)).any():
        first, others = int(off.argmax()), int(off.sum()) - 1
        also = f" (and in {others:,} more)" if others else ""
        raise TorchopeError(
            f"{what} sum to {totals[first]:.4g} {where(first)}{also}, but must sum to 1. "
            + _cure(values, totals[present])
        )


def _sound(values: np.ndarray) -> bool:
    return bool((values >= -ROUNDING).all() and (np.abs(values.sum(1) - 1) <= TOLERANCE).all())


def _cure(values: np.ndarray, totals: np.ndarray) -> str:
    if (np.abs(totals - 100) <= 100 * TOLERANCE).all():
        return "They look like percentages: divide them by 100."
    if values.max() > 1 + TOLERANCE:
        return "They look like scores or counts: divide them by their sum, or take a softmax."
    return "Correct them, or if they are scores, divide them by their sum."
