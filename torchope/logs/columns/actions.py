"""The action, from one column or from several. The combinations that occur are its categories."""

from dataclasses import dataclass

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs import limits
from torchope.logs.columns.cells import absent, parse, require
from torchope.logs.columns.encoding import CATEGORY, categorise, combinations, count_early
from torchope.logs.rows import Column, combined
from torchope.logs.spelling import listing
from torchope.logs.table import Table

# With more actions than this, most of them logged once, the column is no choice among alternatives.
MANY_ACTIONS = 100


@dataclass(frozen=True, eq=False)
class Actions:
    column: Column
    action: np.ndarray
    parts: tuple[Column, ...] = ()
    codes: np.ndarray | None = None


def idle_rows(table: Table, names: list[str], kinds: dict[str, str]) -> np.ndarray:
    """Those with no part of an action."""
    for name in names:
        count_early(table, name, lambda count: _check_count(table, names, count))
    return np.all([absent(table, name, kinds.get(name) == CATEGORY) for name in names], axis=0)


def require_actions(table: Table, names: list[str], lacking: np.ndarray) -> None:
    require(table, names[0], np.where(lacking, np.nan, 0), "an action", names=True)


def read_actions(table: Table, names: list[str], kinds: dict[str, str]) -> Actions:
    parts, codes = [], []
    for name in names:
        cells = parse(table, name, literal=kinds.get(name) == CATEGORY)
        part, (own,) = categorise(table, [cells], lambda count: _check_count(table, names, count))
        parts.append(part)
        codes.append(require(table, name, own, "an action", names=True).astype(np.int64))
    if len(parts) == 1:
        return Actions(parts[0], codes[0])
    found, action = combinations(codes, parts, lambda _, count: _check_count(table, names, count))
    named = [
        combined((part.categories or ())[code] for part, code in zip(parts, own, strict=True))
        for own in found
    ]
    return Actions(Column(combined(names), tuple(named)), action, tuple(parts), found)


def _check_count(table: Table, names: list[str], count: int) -> None:
    if count > limits.MAX_ACTIONS or count > max(MANY_ACTIONS, len(table) / 2):
        raise TorchopeError(
            f"The action in {listing(names)} has {count:,} distinct values in {len(table):,} rows, "
            f"like an identifier or a measurement. The limit is {limits.MAX_ACTIONS:,} actions, which "
            "must recur. Name another column with env.columns.action, or group the amounts into a few "
            "levels."
        )
