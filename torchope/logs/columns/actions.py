"""The action, from one column or from several. The combinations that occur are its categories.

Numbers with too many values for that are a measurement, and the categories are then the cells of a grid.
"""

from typing import Any

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs import limits
from torchope.logs.columns.cells import NOT_A_NUMBER, absent, numbers, parse, require
from torchope.logs.columns.encoding import (
    CATEGORY,
    MEASUREMENT,
    categorise,
    combinations,
    count_early,
    is_amount,
)
from torchope.logs.columns.grid import MOST_STEPS, measured_actions
from torchope.logs.rows import Column, combined
from torchope.logs.spelling import listing, shown
from torchope.logs.table import Table

# With more actions than this, most of them logged once, the column is no choice among alternatives.
MANY_ACTIONS = 100
# Where this many pairs of equal amounts are expected, it is no chance if there is none.
PAIRS = 10


def idle_rows(table: Table, names: list[str], kinds: dict[str, str], listed: bool) -> np.ndarray:
    """Those with no part of an action. Actions that a table has `listed` need not recur."""
    for name in () if listed else names:
        if kinds.get(name) == CATEGORY or not is_amount(table, name):
            count_early(table, name, lambda count: _check_count(table, names, count))
    return np.all([absent(table, name, kinds.get(name) == CATEGORY) for name in names], axis=0)


def require_actions(table: Table, names: list[str], lacking: np.ndarray) -> None:
    require(table, names[0], np.where(lacking, np.nan, 0), "an action", names=True)


def read_actions(
    table: Table, names: list[str], kinds: dict[str, str], order: np.ndarray | slice
) -> dict[str, Any]:
    """The fields of `Rows` that hold it, for the rows in this order."""
    parts, values, measured = [], [], _measurements(table, names, kinds)
    for name in names:
        cells = parse(table, name, literal=kinds.get(name) == CATEGORY)
        if name in measured:
            part, own = Column(name), numbers(table, cells, NOT_A_NUMBER)
            if name not in kinds:
                _check_no_numbering(table, name, own)
                if len(names) == 1 and not (own % 1).any():
                    table.note(f"If {shown(name)} numbers items, and is no amount, list them in env.actions.")
        else:
            part, (own,) = categorise(table, [cells], lambda count: _check_count(table, names, count))
        parts.append(part)
        values.append(require(table, name, own, "an action", names=name not in measured))
    if measured:
        return measured_actions(parts, np.stack(values, 1)[order])
    codes = [own.astype(np.int64) for own in values]
    if len(parts) == 1:
        return {"action": codes[0][order], "action_column": parts[0]}
    found, action = combinations(codes, parts, lambda _, count: _check_count(table, names, count))
    named = [
        combined((part.categories or ())[code] for part, code in zip(parts, own, strict=True))
        for own in found
    ]
    column = Column(combined(names), tuple(named))
    return {
        "action": action[order],
        "action_column": column,
        "action_parts": tuple(parts),
        "action_codes": found,
    }


def _measurements(table: Table, names: list[str], kinds: dict[str, str]) -> set[str]:
    """Those that the user names, and the amounts with most values until the rest can be categories."""
    found = {name for name in names if kinds.get(name) == MEASUREMENT}
    codes = {
        name: pd.factorize(parse(table.aside(), name).array, use_na_sentinel=False)[0]
        for name in names
        if name not in found
    }
    amounts = [name for name in codes if name not in kinds and is_amount(table, name)]
    for name in sorted(amounts, key=lambda name: -codes[name].max()):
        if found:
            # Beside a measurement every category has a grid of its own.
            many = codes[name].max() >= MOST_STEPS
        else:
            many = _too_many(table, len(pd.DataFrame(codes).drop_duplicates()))
        found |= {name} if many else set()
    return found


def _check_no_numbering(table: Table, name: str, values: np.ndarray) -> None:
    """Whole amounts repeat: n draws from a span of s hold about n² / 2s equal pairs, or more."""
    count = len(values)
    if count <= MANY_ACTIONS or (values % 1).any() or len(np.unique(values)) < count:
        return
    if count**2 > 2 * PAIRS * np.ptp(values) or abs(np.sign(np.diff(values)).sum()) == count - 1:
        raise TorchopeError(
            f"The action in {shown(name)} has {count:,} distinct values in {count:,} rows, like the row's "
            "number or an identifier. Name another column with env.columns.action. If these are amounts, add "
            f"env.measurements={shown(name)}. For a catalogue's items, list their features in env.actions."
        )


def _too_many(table: Table, count: int) -> bool:
    return count > limits.MAX_ACTIONS or count > max(MANY_ACTIONS, len(table) / 2)


def _check_count(table: Table, names: list[str], count: int) -> None:
    if _too_many(table, count):
        raise TorchopeError(
            f"The action in {listing(names)} has {count:,} distinct values in {len(table):,} rows, "
            f"like an identifier. The limit is {limits.MAX_ACTIONS:,} actions, which must recur. Name "
            "another column with env.columns.action. For amounts, write plain numbers, and leave the column "
            "out of env.categories. For the items of a catalogue, list their features in env.actions."
        )
