"""Choosing the grid of a measured action from the logged doses."""

from collections.abc import Sequence
from itertools import product
from math import prod
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs.doses import PILE_FACTOR, Axis, Grid, cells
from torchope.logs.limits import MAX_ACTIONS
from torchope.logs.rows import Column, combined
from torchope.logs.spelling import listing

MOST_STEPS, MOST_CELLS, GRIDDED_PARTS = 24, 64, 4
PILE_SHARE = 0.01  # of the rows, that make a pile
OUTLYING = 1e-3  # the share of doses at each end that may be slips, and do not stretch the range
EVENNESS = 0.4  # knots lie between the doses' quantiles, at 0, and even steps, at 1


def measured_actions(parts: Sequence[Column], dose: np.ndarray) -> dict[str, Any]:
    """The fields of `Rows` that hold an action, from [n, parts], in which a category is its position."""
    grid = _grid(parts, dose)
    if prod(len(axis.points) for axis in grid) > MAX_ACTIONS:
        # The cells then serve only for weights and checks, and a network reads the doses themselves.
        later = [place for place, axis in enumerate(grid) if axis.knots][GRIDDED_PARTS:]
        ranges = zip(dose.min(0).tolist(), dose.max(0).tolist(), strict=True)
        grid = tuple(Axis((), ends) if place in later else grid[place] for place, ends in enumerate(ranges))
    if (count := prod(len(axis.points) for axis in grid)) > MAX_ACTIONS:
        raise TorchopeError(
            f"The action in {listing([part.name for part in parts])} needs a grid of {count:,} cells, and "
            f"the limit is {MAX_ACTIONS:,}. Name fewer columns with env.columns.action."
        )
    found = {"action": cells(grid, dose), "action_column": _as_column(parts, grid)}
    return found | {"action_parts": tuple(parts), "action_grid": grid, "dose": dose}


def _grid(parts: Sequence[Column], doses: np.ndarray) -> Grid:
    """Finer with more rows, and coarser with more columns. `doses` is [n, parts]."""
    measured = sum(part.categories is None for part in parts)
    rows = len(doses) / prod(len(part.categories) for part in parts if part.categories)
    most = min(MOST_STEPS, MOST_CELLS ** (1 / measured))
    steps = max(2, round(min(most, max(3, rows ** (1 / (2.5 + 1.5 * measured))))))
    return tuple(
        _axis(values, steps) if part.categories is None else Axis(tuple(range(len(part.categories))))
        for part, values in zip(parts, doses.T, strict=True)
    )


def _as_column(parts: Sequence[Column], grid: Grid) -> Column:
    """The cells as categories."""
    names = (part.categories or axis.names() for part, axis in zip(parts, grid, strict=True))
    return Column(combined(part.name for part in parts), tuple(map(combined, product(*names))))


def _axis(values: np.ndarray, steps: int) -> Axis:
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= max(steps, 4):
        # Straight lines between so few values fit them all.
        ends = distinct.tolist()
        return Axis((), (ends[0], *ends, ends[-1])) if len(ends) > 1 else Axis(tuple(ends))
    least = max(PILE_SHARE * len(values), PILE_FACTOR * np.median(counts))
    piles = tuple(float(distinct[end]) for end in (0, -1) if counts[end] >= least and steps > 3)
    values = np.sort(values[~np.isin(values, piles)])
    slips = int(OUTLYING * len(values))
    values = values[slips : -slips or None] if values[slips] < values[-1 - slips] else values
    distinct, counts = np.unique(values, return_counts=True)
    # A default dose would otherwise draw the knots all to itself.
    counts = counts.clip(max=PILE_FACTOR * np.median(counts))
    rank = counts.cumsum() - counts / 2
    place = sum(
        share * (own - own[0]) / np.ptp(own) for share, own in ((EVENNESS, distinct), (1 - EVENNESS, rank))
    )
    degree, steps = min(2, steps - 1), steps - (len(piles) == 2)
    inner = np.interp(np.linspace(0, 1, steps - degree + 1)[1:-1], place, distinct).tolist()
    return Axis(piles, (*[float(distinct[0])] * (degree + 1), *inner, *[float(distinct[-1])] * (degree + 1)))
