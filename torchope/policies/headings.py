"""Which column of a policy table is which. The logs' own names serve as well as the standard ones."""

import re
from dataclasses import dataclass
from typing import Any

from torchope.base.errors import TorchopeError
from torchope.logs.formats.sources import load
from torchope.logs.labels import decode
from torchope.logs.rows import Column, Rows
from torchope.logs.spelling import column_key, listing, shown
from torchope.logs.table import Known, Table
from torchope.policies.layout import positions

_SCORES = re.compile(r"log_?(p|probs?|probability|probabilities)|logits?|scores?|q|q_values?")


@dataclass(frozen=True)
class Headings:
    states: dict[int, str]  # by the position of the state column in the logs
    action: list[str]  # one column, or one for each part
    probability: str | None
    confounder: str | None
    unused: list[str]


def read_table(source: Any, rows: Rows) -> Table:
    """A column goes by its value labels if the logs use any of those names, and otherwise by its codes."""
    table = load(source, _recogniser(rows))
    columns = filter(
        None, (*rows.own_columns, rows.action_column, *rows.action_parts, rows.confounder_column)
    )
    known = [*rows.posterior_levels, *(name for column in columns for name in column.categories or ())]
    for name, labels in table.labels.items():
        decode(table, [name], named=bool((positions(list(labels.values()), known) >= 0).any()))
    return table


def _recogniser(rows: Rows) -> Known:
    keys = {"action", "probability", "confounder", column_key(rows.action_column.name)}
    keys |= {key for column in rows.own_columns for key in state_keys(column, rows)}
    keys |= {column_key(part.name) for part in rows.action_parts}
    return lambda name: column_key(name) in keys


def headings(table: Table, rows: Rows) -> Headings:
    by_key: dict[str, list[str]] = {}
    for name in table.names:
        by_key.setdefault(column_key(name), []).append(name)

    def take(*keys: str) -> str | None:
        names = next((by_key.pop(key) for key in keys if key in by_key), [])
        if len(names) > 1:
            raise TorchopeError(f"{table.source} has more than one column {shown(names[0])}. Delete one.")
        return names[0] if names else None

    found = {place: take(*state_keys(column, rows)) for place, column in enumerate(rows.own_columns)}
    keys = {part.name: column_key(part.name) for part in rows.action_parts}
    parts = {name: take(key, f"action_{key}") for name, key in keys.items()}
    if not any(parts.values()) and (whole := take("action", column_key(rows.action_column.name))):
        parts = {"action": whole}
    action, probability = [name for name in parts.values() if name], take("probability")
    confounder = take("confounder", column_key((rows.confounder_column or Column("confounder")).name))
    unused = [name for names in by_key.values() for name in names]
    states = {place: name for place, name in found.items() if name}
    # A table may leave out state columns that the policy does not read, but not misspell them.
    lacking = [rows.own_columns[place].name for place in found if place not in states] if unused else []
    lacking += [part for part, name in parts.items() if not name]
    if not action or lacking:
        raise TorchopeError(
            f"{table.source} has no column {listing(lacking or ['action'])}, "
            f"only {listing(table.names, 12)}. "
            "A policy table has the logs' state columns, action and probability."
        )
    _check_states(table, rows, states)
    if probability is None and (scores := [name for name in unused if _SCORES.fullmatch(column_key(name))]):
        raise TorchopeError(
            f"{table.source} has {shown(scores[0])} and no probability column. Log-probabilities and scores "
            "are not probabilities: convert them, or for one action a state delete that column."
        )
    if unused:
        table.note(f"Ignored columns: {listing(unused)}.")
    return Headings(states, action, probability, confounder, unused)


def state_keys(column: Column, rows: Rows) -> list[str]:
    key = column_key(column.name)
    return [key, f"state_{key}", *["state"] * (len(rows.own_columns) == 1)]


def _check_states(table: Table, rows: Rows, states: dict[int, str]) -> None:
    for place in states:
        if (column := rows.own_columns[place]).categories is None:
            raise TorchopeError(
                f"{table.source} lists values of {shown(column.name)}, "
                "which is a measurement in the logs. Give "
                f"the policy as a function, or read the logs with env.categories={shown(column.name)}."
            )
