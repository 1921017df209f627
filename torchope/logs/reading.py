"""From any source to logs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs import limits
from torchope.logs.columns.actions import idle_rows, read_actions
from torchope.logs.columns.aftermath import drop_aftermath
from torchope.logs.columns.catalogue import Catalogue, listed_actions, read_catalogue
from torchope.logs.columns.cells import check_unmerged, numbers, parse
from torchope.logs.columns.closing import Steps, fold_closing_rows
from torchope.logs.columns.encoding import CATEGORY, MEASUREMENT
from torchope.logs.columns.endings import doubt_unexplained, read_marks, settle
from torchope.logs.columns.evidence import read_labels, read_posterior, read_proxies
from torchope.logs.columns.extras import read_extras
from torchope.logs.columns.lengths import at_the_close, read_lengths
from torchope.logs.columns.ordering import order_rows, read_clusters
from torchope.logs.columns.overruns import without_overruns
from torchope.logs.columns.rewards import complete_rewards
from torchope.logs.columns.roles import USUAL, Roles, assign, kinds, likely, listed_order, recogniser, wanted
from torchope.logs.columns.sampling import check_propensities, read_propensities, read_weights
from torchope.logs.columns.states import read_states
from torchope.logs.columns.visits import by_step
from torchope.logs.doubts.clusters import hint_at_clusters
from torchope.logs.doubts.leaks import doubt_leaks
from torchope.logs.doubts.rewards import doubt_codes
from torchope.logs.doubts.stopping import doubt_stopping
from torchope.logs.doubts.visits import doubt_visits
from torchope.logs.formats.sources import load
from torchope.logs.labels import by_role
from torchope.logs.rows import Doubt, Rows
from torchope.logs.spelling import column_key, counted, listing, shown
from torchope.logs.table import Table

_MEANINGS = {
    "censored": "marks rows whose outcome was not seen",
    "weight": "says how many trajectories each one stands for",
    "propensity": "is the logged chance of the action taken",
}


def read(
    source: Any, columns: Mapping[str, Any] | None, categories: Any, measurements: Any, actions: Any = None
) -> tuple[Rows, tuple[str, ...], str, tuple[Doubt, ...]]:
    """The rows, notes on how they were understood, the source's name, and what they leave open."""
    mapped = wanted(columns)
    try:
        table, mapped = by_step(load(source, recogniser(mapped)), mapped)
        roles = assign(table, mapped)
        used = {name for names in roles.values() for name in names}
        ignored = [name for name in table.names if name not in used]
        chosen = kinds(table, roles, categories, measurements)
        catalogue = None if actions is None else read_catalogue(actions, table, roles["action"])
        if catalogue:
            chosen[roles["action"][0]] = CATEGORY
        table = by_role(table, roles, [name for name, kind in chosen.items() if kind == MEASUREMENT])
        table = without_overruns(table, roles, mapped)
        steps = _steps(table, roles, mapped, chosen, catalogue is not None)
        rows = _rows(steps, mapped, chosen, ignored, catalogue)
        doubt_visits(steps, rows, mapped, ignored)
        doubt_stopping(steps, rows, mapped, ignored)
        if roles["reward"][0] not in chosen:
            doubt_codes(steps, rows)
        doubt_leaks(table, rows)
        hint_at_clusters(steps, rows, mapped, ignored)
    except MemoryError:
        raise TorchopeError("The logs do not fit in memory. Keep fewer trajectories or columns.") from None
    _note_columns(table, roles, mapped, ignored)
    if listed := listed_order(table, mapped, roles):
        table.note(
            f"The state columns keep the file's order ({listing(roles['state'])}), not the listed one."
        )
    return replace(rows, listed_order=listed), tuple(table.notes), table.source, tuple(table.doubts)


def _steps(table: Table, roles: Roles, mapped: Roles, chosen: dict[str, str], listed: bool) -> Steps:
    """The rows on which something was decided, in order and each with its reward."""
    idle = idle_rows(table, roles["action"], chosen, listed)
    check_unmerged(table, roles["reward"][0])
    reward = numbers(table, parse(table, roles["reward"][0]))
    marks = read_marks(table, roles, reward)
    order = order_rows(table, roles, marks.cut, idle)
    steps = Steps(table, roles, order, marks.at(order.index), reward[order.index].copy())
    steps = fold_closing_rows(*drop_aftermath(steps, idle[order.index], mapped.get("terminal") != []))
    for name in roles["weight"]:
        if not (counts := read_weights(steps.table, name, steps.order) > 0).all():
            count = counted(int(steps.order.first[~counts].sum()), "trajectory", "trajectories")
            table.note(f"Left out {count} of weight 0.")
            steps = steps.take(counts)
    doubt_unexplained(steps.table, steps.roles, steps.order, steps.marks)
    return complete_rewards(steps, mapped)


def _rows(
    steps: Steps, mapped: Roles, chosen: dict[str, str], ignored: list[str], catalogue: Catalogue | None
) -> Rows:
    table, roles, order = steps.table, steps.roles, steps.order
    if catalogue:
        actions = listed_actions(table, roles["action"][0], catalogue, order.index)
    else:
        actions = read_actions(table, roles["action"], chosen, order.index)
    column, grid = actions["action_column"], actions.get("action_grid", ())
    terminal, censored = settle(table, roles, mapped, order, steps.marks)
    states = read_states(table, roles, chosen, order, censored)
    proxy_columns, proxies = read_proxies(table, roles["proxy"], chosen)
    label_column, labels = None, None
    for name in roles["confounder"]:
        label_column, labels = read_labels(table, name, chosen.get(name))
    levels, posterior = read_posterior(table, roles["posterior"]) if roles["posterior"] else ((), None)

    def ordered(values: np.ndarray) -> np.ndarray:
        # Never a view, which would change with the caller's own arrays.
        return values.copy() if isinstance(order.index, slice) else values[order.index]

    propensity = None
    weight = read_weights(table, roles["weight"][0], order) if roles["weight"] else None
    for name in roles["propensity"]:
        propensity = read_propensities(table, name, bool(grid))[order.index]
    length, cut = None, None
    if roles["stop"]:
        if catalogue:
            raise TorchopeError("env.columns.stop does not go with env.actions. Leave out one of them.")
        if grid or propensity is not None:
            raise TorchopeError(
                "env.columns.stop takes actions that are categories, and no propensities. Band the doses, or "
                "leave out env.columns.propensity."
            )
        length = read_lengths(table, roles, order.index)
        closing = steps.marks.timeout | at_the_close(order.step + length, order.step, order.trajectory)
        cut = closing & (states.next_state < 0) & ~terminal & ~censored
    rows = Rows(
        states=states.points,
        state_columns=states.columns,
        state=states.state,
        next_state=states.next_state,
        **actions,
        reward=np.where(censored, 0.0, steps.reward),
        trajectory=order.trajectory,
        follows=order.follows,
        terminal=terminal,
        proxies=proxies[order.index],
        proxy_columns=proxy_columns,
        confounder=None if labels is None else ordered(labels),
        confounder_column=label_column,
        posterior=None if posterior is None else posterior[order.index],
        posterior_levels=levels,
        extras={name: ordered(values) for name, values in read_extras(table, ignored, column).items()},
        step=order.step,
        weight=weight,
        propensity=propensity,
        censored=censored if censored.any() else None,
        cluster=read_clusters(table, roles["cluster"], order),
        length=length,
        cut=cut,
    )
    most_levels = max(2, len(levels), len(rows.label_names or ()))
    limits.check_cells(len(rows.states), rows.distinct_actions, most_levels)
    for name in roles["propensity"]:
        check_propensities(table, name, rows)
    return rows


def _note_columns(table: Table, roles: Roles, mapped: Roles, ignored: list[str]) -> None:
    for role, what in (("reward", "Rewards"), ("terminal", "Endings"), ("timeout", "Timeouts")):
        if roles[role] and ((role == "reward" and role in mapped) or column_key(roles[role][0]) != role):
            table.note(f"{what} come from {listing(roles[role])}.")
    if roles["done"] and (roles["terminal"] or roles["timeout"]):
        other, what = (
            (roles["terminal"], "a timeout") if roles["terminal"] else (roles["timeout"], "an ending")
        )
        table.note(f"{shown(roles['done'][0])} is {what} wherever {shown(other[0])} is false.")
    if ignored:
        table.note(f"Ignored columns: {listing(ignored, 50)}.")
    for role in (*USUAL, "proxy", "confounder"):
        if not roles[role] and role not in mapped and (name := likely(role, ignored)):
            meaning = _MEANINGS.get(role, f"is the {role} column")
            table.note(f"If {shown(name)} {meaning}, add env.columns.{role}={shown(name)}.")
