"""The table of states, and each row's state and next state in it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs import limits
from torchope.logs.columns.cells import require
from torchope.logs.columns.encoding import combinations, encode
from torchope.logs.columns.gaps import fill_gaps
from torchope.logs.columns.ordering import Order
from torchope.logs.columns.roles import Roles
from torchope.logs.rows import Column
from torchope.logs.spelling import counted, listing, shown
from torchope.logs.table import Table

# With more states than this, nearly all of them logged once, no value can be carried from row to row.
MANY_STATES = 1_000
FEW_CATEGORIES = 32  # columns with no more are features, if their combinations do not recur


@dataclass(frozen=True, eq=False)
class States:
    columns: tuple[Column, ...]
    points: np.ndarray
    state: np.ndarray
    next_state: np.ndarray


def read_states(
    table: Table, roles: Roles, kinds: dict[str, str], order: Order, unknown: np.ndarray
) -> States:
    """On the `unknown` ones of the ordered rows, what came next is not to be used."""
    if len(roles["state"]) > limits.MAX_STATE_COLUMNS:
        raise TorchopeError(
            f"{table.source} has {len(roles['state']):,} state columns, and the limit is "
            f"{limits.MAX_STATE_COLUMNS:,}. Keep those that matter, or summarise them."
        )
    columns, now, then = [], [], []
    for place, name in enumerate(roles["state"]):
        names = [name, *roles["next_state"][place : place + 1]]
        column, values = encode(
            table, names, kinds.get(name), partial(_check_count, [name], limits.MAX_STATES)
        )
        columns.append(column)
        if column.categories is not None or np.isnan(values[0]).all():
            amounts = column.categories and not isinstance(column.categories[-1], str)
            also = f"Amounts may have gaps: if these are amounts, add env.measurements={shown(name)}."
            require(table, name, values[0], "a state", names=True, also=also if amounts else "")
        now.append(values[0][order.index])
        then += values[1:]
    _check_whole(table, roles["next_state"], columns, then)
    then = [np.where(unknown, np.nan, values[order.index]) for values in then]
    fill_gaps(table, order, columns, now, then)
    next_state, own = _successors(table, order, now, then)
    # One point for each row, then the next states that are no row's.
    parts = [np.append(values, own[place]) if own else values for place, values in enumerate(now)]
    del now, then
    if all(column.categories is not None for column in columns):
        points, index = combinations(
            parts, columns, lambda used, count: _check_count(roles["state"][:used], limits.MAX_STATES, count)
        )
        if max(len(column.categories or ()) for column in columns) > FEW_CATEGORIES:
            _check_recurrence(roles["state"], index[: len(table)])
        return States(tuple(columns), points, index[: len(table)], np.append(index, -1)[next_state])
    for column in columns:
        _check_count([column.name], limits.MAX_CATEGORIES, len(column.categories or ()))
    return States(tuple(columns), np.stack(parts, axis=1), np.arange(len(table)), next_state)


def _check_whole(table: Table, names: list[str], columns: list[Column], then: list[np.ndarray]) -> None:
    some = np.any([~np.isnan(values) for values in then], axis=0)
    for name, column, values in zip(names, columns, then, strict=False):
        if column.categories is not None and (lacking := some & np.isnan(values)).any():
            raise table.fault(lacking, name, "Fill in the whole next state, or leave all of it empty.")


def _successors(
    table: Table, order: Order, now: list[np.ndarray], then: list[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each row's next point, and the coordinates of the points that must be added for that."""
    size = len(table)
    followed = np.append(order.follows[1:], False)
    next_state = np.where(followed, np.arange(1, size + 1), -1)
    if not then:
        return next_state, []
    given, differs = ~np.isnan(then[0]), np.zeros(size, dtype=bool)
    for state, after in zip(now, then, strict=True):
        differs[:-1] |= after[:-1] != state[1:]
    if filled := int((followed & ~given).sum()):
        table.note(f"An empty next state was taken from the next row on {counted(filled, 'row')}.")
    if (clash := given & followed & differs).any():
        first = table.row(np.arange(size)[order.index][clash.argmax()])
        table.note(
            f"On {counted(int(clash.sum()), 'row')}, first {first}, "
            "the next state is not the next row's state. "
            "It was used as given."
        )
    own = given & (differs | ~followed)
    next_state[own] = size + np.arange(own.sum())
    return next_state, [after[own] for after in then]


def _check_count(names: list[str], most: int, count: int) -> None:
    if count > most:
        raise TorchopeError(
            f"The state has {count:,} distinct values in {listing(names)}, and the limit for categories is "
            f"{most:,}. Leave identifiers out of the state, and mark whole numbers that are amounts with "
            f"env.measurements={shown(names[-1])}."
        )


def _check_recurrence(names: list[str], state: np.ndarray) -> None:
    count = np.count_nonzero(np.bincount(state))
    if count > max(MANY_STATES, 0.9 * len(state)):
        raise TorchopeError(
            f"The state has {count:,} distinct values in {len(state):,} rows of {listing(names)}, but "
            "categories must recur. Leave identifiers out of the state, and mark whole numbers that are "
            "amounts with env.measurements=state."
        )
