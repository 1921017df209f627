"""From any source to logs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs import limits
from torchope.logs.columns.cells import numbers, parse, require
from torchope.logs.columns.encoding import CATEGORY, categorise, count_early
from torchope.logs.columns.evidence import read_labels, read_posterior, read_proxies
from torchope.logs.columns.extras import read_extras
from torchope.logs.columns.ordering import order_rows
from torchope.logs.columns.roles import USUAL, Roles, assign, kinds, likely, recogniser, wanted
from torchope.logs.columns.states import read_states
from torchope.logs.formats.sources import load
from torchope.logs.rows import Column, Rows
from torchope.logs.spelling import listing, shown
from torchope.logs.table import Table

# With more actions than this, most of them logged once, the column is no choice among alternatives.
MANY_ACTIONS = 100


def read(
    source: Any, columns: Mapping[str, Any] | None, categories: Any, measurements: Any
) -> tuple[Rows, tuple[str, ...], str]:
    """The rows, notes on how they were understood, and the source's name."""
    mapped = wanted(columns)
    try:
        table = load(source, recogniser(mapped))
        roles = assign(table, mapped)
        used = {name for names in roles.values() for name in names}
        ignored = [name for name in table.names if name not in used]
        rows = _rows(table, roles, kinds(table, roles, categories, measurements), ignored)
    except MemoryError:
        raise TorchopeError("The logs do not fit in memory. Keep fewer trajectories or columns.") from None
    _note_columns(table, roles, mapped, ignored)
    return rows, tuple(table.notes), table.source


def _rows(table: Table, roles: Roles, chosen: dict[str, str], ignored: list[str]) -> Rows:
    (reward_name,), (action_name,) = roles["reward"], roles["action"]
    action_column, action = _actions(table, action_name, chosen.get(action_name) == CATEGORY)
    reward = require(table, reward_name, numbers(table, parse(table, reward_name)), "a reward")
    order = order_rows(table, roles)
    states = read_states(table, roles, chosen, order)
    proxy_columns, proxies = read_proxies(table, roles["proxy"], chosen)
    label_column, labels = None, None
    for name in roles["confounder"]:
        label_column, labels = read_labels(table, name, chosen.get(name))
    levels, posterior = read_posterior(table, roles["posterior"]) if roles["posterior"] else ((), None)
    named = (label_column.categories if label_column else None) or ()
    limits.check_cells(
        len(states.points), len(action_column.categories or ()), max(2, len(levels), len(named))
    )

    def ordered(values: np.ndarray) -> np.ndarray:
        # Never a view, which would change with the caller's own arrays.
        return values.copy() if isinstance(order.index, slice) else values[order.index]

    return Rows(
        states=states.points,
        state_columns=states.columns,
        state=states.state,
        next_state=states.next_state,
        action=action[order.index],
        action_column=action_column,
        reward=ordered(reward),
        trajectory=order.trajectory,
        follows=order.follows,
        terminal=order.terminal,
        proxies=proxies[order.index],
        proxy_columns=proxy_columns,
        confounder=None if labels is None else ordered(labels),
        confounder_column=label_column,
        posterior=None if posterior is None else posterior[order.index],
        posterior_levels=levels,
        extras={name: ordered(values) for name, values in read_extras(table, ignored, action_column).items()},
    )


def _actions(table: Table, name: str, literal: bool) -> tuple[Column, np.ndarray]:
    def limit(count: int) -> None:
        if count > limits.MAX_ACTIONS or count > max(MANY_ACTIONS, len(table) / 2):
            raise TorchopeError(
                f"The action column {shown(name)} has {count:,} distinct values in {len(table):,} rows, "
                f"like an identifier or a measurement. The limit is {limits.MAX_ACTIONS:,} actions, which "
                "must recur. Name another column with env.columns.action, or group the amounts into a few "
                "levels."
            )

    count_early(table, name, limit)
    column, (codes,) = categorise(table, [parse(table, name, literal=literal)], limit)
    return column, require(table, name, codes, "an action", names=True).astype(np.int64)


def _note_columns(table: Table, roles: Roles, mapped: Roles, ignored: list[str]) -> None:
    if "reward" in mapped:
        table.note(f"Rewards come from {shown(roles['reward'][0])}.")
    if ignored:
        table.note(f"Ignored columns: {listing(ignored, 50)}.")
    for role in (*USUAL, "proxy", "confounder"):
        if not roles[role] and role not in mapped and (name := likely(role, ignored)):
            table.note(f"If {shown(name)} is the {role} column, add env.columns.{role}={shown(name)}.")
