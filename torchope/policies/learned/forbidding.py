"""A user's table of forbidden actions. Each row names an action and the states in which it is ruled out."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.formats.sources import load
from torchope.logs.rows import Column, Rows
from torchope.logs.spelling import column_key, listing, number, shown
from torchope.logs.table import Table
from torchope.policies.headings import recogniser, state_keys
from torchope.policies.layout import positions
from torchope.policies.learned.conditions import ORDERS, Clause, Condition
from torchope.policies.views import holds_text

_SIGN = re.compile(f"({'|'.join(ORDERS)})")


def read_forbidden(source: Any, rows: Rows) -> tuple[Clause, ...]:
    """Whatever is not understood is refused, since a misspelling would otherwise allow an action."""
    if callable(source):
        raise TorchopeError("improve.forbid takes a table with state columns and action, not a function.")
    table = load(source, recogniser(rows))
    action = [
        own for own in table.names if column_key(own) in ("action", column_key(rows.action_column.name))
    ]
    known = {key: column for column in rows.own_columns for key in state_keys(column, rows)}
    columns = {name: known.get(column_key(name)) for name in table.names if name not in action}
    if len(action) != 1 or None in columns.values():
        raise TorchopeError(
            f"{table.source} has the columns {listing(table.names, 12)}. A table of forbidden actions has "
            f"action, and any of {listing([column.name for column in rows.own_columns], 12)}."
        )
    place = positions(table.column(action[0]).tolist(), rows.actions)
    if (place < 0).any():
        raise table.fault(place < 0, action[0], f"Use one of the logged actions: {listing(rows.actions)}.")
    return tuple(
        Clause(
            tuple(
                own for name, column in columns.items() if column for own in _read(table, line, name, column)
            ),
            (rows.actions[at],),
        )
        for line, at in enumerate(place)
    )


def _read(table: Table, line: int, name: str, column: Column) -> Iterator[Condition]:
    """A cell holds a category, or limits such as ">1 <=3", or nothing for any value."""
    cell, categories = table.column(name).iloc[line], column.categories or ()
    if pd.isna(cell) or not (text := str(cell).strip()):
        return
    if (at := positions([text], categories)[0]) >= 0:
        yield Condition(column.name, "=", categories[at])
        return
    before, *parts = _SIGN.split(text)
    limits = [number(own.strip(), table.decimal or ".") for own in parts[1::2]]
    if before or None in limits or holds_text(column):
        cures = [f"one of the values of {shown(column.name)} ({listing(categories)})"] * bool(categories)
        cures += ['limits such as ">1" or ">1 <=3"'] * (not holds_text(column))
        raise table.fault(np.arange(len(table)) == line, name, f"Give {', or '.join(cures)}, or nothing.")
    yield from (Condition(column.name, *own) for own in zip(parts[::2], limits, strict=True))
