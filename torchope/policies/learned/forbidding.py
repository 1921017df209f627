"""A user's table of forbidden actions. Each row says which actions are ruled out, and in which states."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.rows import Column, Rows
from torchope.logs.spelling import column_key, listing, number, shown
from torchope.logs.table import Table
from torchope.policies.headings import read_table, state_keys
from torchope.policies.layout import positions
from torchope.policies.learned.conditions import ORDERS, Clause, Condition
from torchope.policies.views import holds_text

_SIGN = re.compile(f"({'|'.join(ORDERS)})")


@dataclass(frozen=True)
class Ban:
    action: tuple[Condition, ...]
    states: tuple[Condition, ...]

    def __str__(self) -> str:
        return ": ".join(Clause(own, ()).where for own in (self.action, self.states))


def read_forbidden(source: Any, rows: Rows) -> tuple[Ban, ...]:
    """Whatever is not understood is refused, since a misspelling would otherwise allow an action."""
    if callable(source):
        raise TorchopeError("improve.forbid takes a table with state columns and action, not a function.")
    table, parts = read_table(source, rows), rows.action_parts or (rows.action_column,)
    known = {key: column for column in rows.own_columns for key in state_keys(column, rows)}
    states = {name: known[column_key(name)] for name in table.names if column_key(name) in known}
    known = {column_key(prefix + part.name): part for part in parts for prefix in ("", "action_")}
    if rows.dose is None or len(parts) == 1:
        known.setdefault("action", parts[0] if len(parts) == 1 else rows.action_column)
    action = {name: known[column_key(name)] for name in table.names if column_key(name) in known}
    states = {name: column for name, column in states.items() if name not in action}
    if not action or len(action) + len(states) < len(table.names):
        wanted = "action" if len(parts) == 1 else f"some of {listing([part.name for part in parts])}"
        raise TorchopeError(
            f"{table.source} has the columns {listing(table.names, 12)}. A table of forbidden actions has "
            f"{wanted}, and any of {listing([column.name for column in rows.own_columns], 12)}."
        )

    def conditions(line: int, columns: dict[str, Column]) -> tuple[Condition, ...]:
        return tuple(own for name, column in columns.items() for own in _read(table, line, name, column))

    bans = tuple(Ban(conditions(line, action), conditions(line, states)) for line in range(len(table)))
    if (empty := np.array([not own.action for own in bans], bool)).any():
        raise table.fault(empty, next(iter(action)), "Say which action is forbidden, or delete the row.")
    return bans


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
        raise table.fault(np.arange(len(table)) == line, name, f"Give {', or '.join(cures)}.")
    yield from (Condition(column.name, *own) for own in zip(parts[::2], limits, strict=True))
