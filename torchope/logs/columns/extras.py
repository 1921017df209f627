"""Ignored columns that may hold a policy: a common prefix, then the name of an action."""

import re
from contextlib import suppress

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs.columns.cells import numbers, parse
from torchope.logs.distributions import ROUNDING
from torchope.logs.rows import Column
from torchope.logs.spelling import Value, column_key, listing, value_key
from torchope.logs.table import Table


def action_key(name: Value) -> Value:
    """Equal for an action and for the end of a column's name that stands for it."""
    key = value_key(name)
    return column_key(key) if isinstance(key, str) else key


def read_extras(table: Table, ignored: list[str], actions: Column) -> dict[str, np.ndarray]:
    """A checkpoint stores these, so nothing is kept that could not be a probability of an action."""
    keys = {action_key(action) for action in actions.categories or ()}
    families: dict[str, list[str]] = {}
    for name in ignored:
        key = column_key(name)
        for cut in re.finditer(r"(?<=_)|(?<=[^\W\d_])(?=\d)", key):
            if action_key(key[cut.start() :]) in keys:
                families.setdefault(key[: cut.start()], []).append(name)
    extras: dict[str, np.ndarray] = {}
    for prefix, named in families.items():
        family = {name: _shares(table, name) for name in ignored if column_key(name).startswith(prefix)}
        if all(family[name] is not None for name in named):
            extras |= {name: values for name, values in family.items() if values is not None}
        elif len(named) == len(keys) > 1:
            table.note(f"{listing(named)} cannot serve as a policy: not all their values are from 0 to 1.")
    return extras


def _shares(table: Table, name: str) -> np.ndarray | None:
    aside = table.aside()
    with suppress(TorchopeError):
        values = numbers(aside, parse(aside, name))
        if not (np.isnan(values).all() or (values < -ROUNDING).any() or (values > 1 + ROUNDING).any()):
            return values
    return None
