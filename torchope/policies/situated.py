"""Tables and learned policies that read more than the state, by the names of their columns.

A proxy has its own name, and a column of the row before is `previous_NAME`. What is missing, as before a
first step, is the category `none`, or a measurement's median.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from torchope.logs.rows import Column, Rows
from torchope.logs.spelling import column_key
from torchope.policies.target import Recall

PREVIOUS, NONE = "previous_", "none"


def beyond_the_state(rows: Rows, names: Collection[str]) -> list[str]:
    """Those of the `names` that a policy could read beside the state."""
    before = [
        *(column.name for column in (*rows.own_columns, *rows.action_parts * (len(rows.action_parts) > 1))),
        "action",
        "reward",
    ]
    offered = {column_key(column.name) for column in rows.proxy_columns} | {
        column_key(PREVIOUS + name) for name in before
    }
    offered -= {column_key(column.name) for column in rows.own_columns}
    return [name for name in names if column_key(name) in offered]


def situated(rows: Rows, names: Collection[str]) -> tuple[Rows, Recall]:
    """Logs in which the named columns are a part of the state."""
    keys, size = set(map(column_key, names)), len(rows.state)
    read = [one for one in _offered(rows) if column_key(one[0].name) in keys]
    proxies = tuple(place for *_, place in read if place >= 0)
    columns, values = zip(*(_filled(column, values) for column, values, _ in read), strict=True)
    state = np.append(rows.state, rows.next_state)
    situation, first = situations(rows, np.column_stack(values), bool(proxies))
    wide = replace(
        rows,
        states=np.column_stack([rows.own_states()[state[first]], np.column_stack(values)[first]]),
        state_columns=(*rows.own_columns, *columns),
        state=situation[:size],
        next_state=situation[size:],
    )
    parts = [(both[:size], both[size:], len(column.categories or ())) for column, both, _ in read]
    return wide, Recall(situation[:size], situation[size:], parts, proxies)


def situations(rows: Rows, values: np.ndarray, of_proxies: bool) -> tuple[np.ndarray, np.ndarray]:
    """Numbers for the rows and then their next states, by the state and the `values`; and the first of each.

    A next state gets −1 if it is unseen, or its proxies are, which lie in the next row.
    """
    known = np.append(
        rows.state >= 0, (rows.next_state >= 0) & (np.roll(rows.follows, -1) | (not of_proxies))
    )
    keys = np.column_stack([np.append(rows.state, rows.next_state), np.nan_to_num(values, nan=np.inf)])
    _, first, index = np.unique(keys[known], axis=0, return_index=True, return_inverse=True)
    situation = np.full(len(known), -1)
    situation[known] = index.ravel()
    return situation, np.flatnonzero(known)[first]


def row_before(rows: Rows) -> tuple[list[Column], np.ndarray]:
    """The state, action and reward: before each row, and then before each next state. [2n, columns]"""
    actions, taken = rows.action_values()
    actions = (replace(actions[0], name="action"),) if len(actions) == 1 else actions
    row = np.column_stack([rows.own_states()[rows.state], taken, rows.reward])
    before = np.where(rows.follows[:, None], np.roll(row, 1, 0), np.nan)
    return [*rows.own_columns, *actions, Column("reward")], np.vstack([before, row])


def proxies_then(rows: Rows) -> tuple[list[Column], np.ndarray]:
    """Likewise: at each row, and then at the row after it."""
    return [*rows.proxy_columns], np.vstack([rows.proxies, np.roll(rows.proxies, -1, 0)])


def _offered(rows: Rows) -> Iterator[tuple[Column, np.ndarray, int]]:
    """Each with its values, and its place among the proxies or −1."""
    columns, values = proxies_then(rows)
    yield from zip(columns, values.T, range(len(columns)), strict=True)
    columns, values = row_before(rows)
    for column, both in zip(columns, values.T, strict=True):
        yield replace(column, name=PREVIOUS + column.name), both, -1


def _filled(column: Column, values: np.ndarray) -> tuple[Column, np.ndarray]:
    if column.categories is None:
        return column, np.nan_to_num(values, nan=float(np.nanmedian(values)))
    if not np.isnan(values).any():
        return column, values
    names = tuple(dict.fromkeys((*column.categories, NONE)))
    return replace(column, categories=names), np.nan_to_num(values, nan=names.index(NONE))
