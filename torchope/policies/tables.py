"""Policies as tables with a row for each state and action."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from torchope.base.errors import TorchopeError
from torchope.logs.columns.cells import numbers, parse, require
from torchope.logs.columns.encoding import categorise
from torchope.logs.distributions import check_groups
from torchope.logs.rows import Rows
from torchope.logs.spelling import column_key, counted, folded, listing, shown
from torchope.logs.table import Table
from torchope.policies.doses import laid_out
from torchope.policies.headings import Headings, headings, read_table
from torchope.policies.items import BY_STEP, Chances, check_plain, over_groups, refusal
from torchope.policies.layout import acted, action_names, finished, named_levels, positions, state_name
from torchope.policies.situated import beyond_the_state, situated
from torchope.policies.stepping import STEP, first_step
from torchope.policies.target import Stepping, Target


def from_table(source: Any, name: str, rows: Rows, levels: tuple | None) -> Target:
    table = read_table(source, rows)
    if (more := beyond_the_state(rows, table.names)) and _tells_apart(table, more, rows):
        wide, recall = situated(rows, more)
        return replace(_whole(table, name, wide, levels), recall=recall)
    return _whole(table, name, rows, levels)


def _whole(table: Table, name: str, rows: Rows, levels: tuple | None) -> Target:
    states = {column_key(column.name) for column in rows.own_columns}
    named = [own for own in table.names if column_key(own) == STEP and STEP not in states]
    if named and _tells_apart(table, named[:1], rows):
        if rows.action_group is not None:
            raise refusal(name, "depends on the step", BY_STEP)
        return _by_step(table, named[0], name, rows, levels)
    return _laid_out(table, name, rows, levels)


def _tells_apart(table: Table, columns: list[str], rows: Rows) -> bool:
    """Whether any has several values for some state. Otherwise they are ignored as other columns are."""
    rest = replace(table.aside(), frame=table.frame.drop(columns=columns))
    situation = _situations(rest, headings(rest, rows), rows)[0]
    return any((table.column(name).groupby(situation).nunique(dropna=False) > 1).any() for name in columns)


def _by_step(table: Table, column: str, name: str, rows: Rows, levels: tuple | None) -> Target:
    """Each step has a table of its own. Lines with an empty step serve for all that are not listed."""
    steps, first = numbers(table, parse(table, column)), first_step(rows)
    if (odd := (steps < first) | (steps % 1 > 0)).any():
        raise table.fault(odd, column, f"Steps are whole numbers, and in these logs they count from {first}.")
    lines = table.frame.drop(columns=column).groupby(np.nan_to_num(steps - first, nan=-1).astype(np.int64))
    targets = {}
    for step, frame in lines:
        source = table.source if step < 0 else f"{table.source} at step {step + first}"
        targets[step] = _laid_out(replace(table, frame=frame, source=source), name, rows, levels)

    def whole(step: int) -> Target:
        if step not in targets and -1 not in targets:
            raise TorchopeError(
                f"{table.source} does not say what to do at step {step + first}. Add its rows, or rows with "
                "an empty step, which serve for every step that is not listed."
            )
        return targets[step if step in targets else -1]

    def varies(count: int) -> bool:
        reached = [own.probabilities for own in dict.fromkeys(map(whole, range(count)))]
        return any(own.shape != reached[0].shape or (own != reached[0]).any() for own in reached)

    return replace(whole(0), stepping=Stepping(varies, lambda step, states: whole(step).at(step, states)))


def _laid_out(table: Table, name: str, rows: Rows, levels: tuple | None) -> Target:
    heads = headings(table, rows)
    situation, of_state = _situations(table, heads, rows)
    action, cells = (_actions if rows.dose is None else _doses)(table, heads.action, rows)
    line, level, named = _levels(table, heads.confounder, name, levels)
    reached = situation[line] >= 0
    line, level = line[reached], level[reached]
    # A group is one distribution over actions; `groups` is that of each state and level.
    group = situation[line] * len(named) + level
    groups = of_state[:, None] * len(named) + np.arange(len(named))
    _check_repeats(table, heads, line, group * cells.shape[0] + action[line] if heads.probability else group)
    _check_cover(table, rows, np.isin(groups, group), named, situation < 0)
    shares = _probabilities(table, heads.probability)[line]
    _check_sums(table, rows, shares, group, groups, named)
    chosen = sparse.csr_array((shares, (group, action[line])), shape=(groups.max() + 1, cells.shape[0]))
    if unreached := int((situation < 0).sum()):
        table.note(f"Ignored {counted(unreached, 'row')} about states that are not in the logs.")
    if rows.action_group is not None:
        check_plain(name, len(named))
        found = Chances(chosen @ cells, np.append(np.arange(len(rows.actions)), -1))
        return replace(over_groups(name, rows, [found], of_state), notes=tuple(table.notes))
    mass = (chosen @ cells).toarray()[groups]
    return replace(finished(name, mass[..., :-1], mass[..., -1]), notes=tuple(table.notes))


def _values(table: Table, name: str, what: str | None) -> tuple[np.ndarray, tuple]:
    """Each line's position in the column's values. If `what` is None a cell may be empty, and is -1."""
    column, (codes,) = categorise(table, [parse(table, name, literal=what is not None)], lambda count: None)
    if what is not None:
        require(table, name, codes, what)
    return np.nan_to_num(codes, nan=-1).astype(np.int64), column.categories or ()


def _situations(table: Table, heads: Headings, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Number what the table can tell apart: the number of each line (-1 if not logged) and of each state."""
    situation, of_state = np.zeros(len(table), dtype=np.int64), np.zeros(len(rows.states), dtype=np.int64)
    for place, name in heads.states.items():
        categories = rows.state_columns[place].categories or ()
        codes, values = _values(table, name, "a state")
        own = positions(values, categories)[codes]
        of_state, found = pd.factorize(of_state * len(categories) + rows.states[:, place].astype(np.int64))
        lines = np.where((situation < 0) | (own < 0), -1, situation * len(categories) + own)
        situation = pd.Index(found).get_indexer(lines)
    return situation, of_state


def _doses(table: Table, names: list[str], rows: Rows) -> tuple[np.ndarray, sparse.csr_array]:
    """As `_actions`, for a measured one."""
    if len(names) != len(rows.action_parts):
        wanted = listing([part.name for part in rows.action_parts])
        raise TorchopeError(f"{table.source} needs a column for each part of the action: {wanted}.")
    columns = []
    for name, part in zip(names, rows.action_parts, strict=True):
        if part.categories is None:
            columns.append(require(table, name, numbers(table, parse(table, name)), "an action"))
        else:
            codes, values = _values(table, name, "an action")
            place = positions(values, part.categories)
            columns.append(np.where(place < 0, -1 - np.arange(len(place)), place)[codes])
    distinct, action = np.unique(np.stack(columns, 1).astype(float), axis=0, return_inverse=True)
    # NumPy 2.0.0 gives `action` a second axis.
    return action.ravel(), sparse.csr_array(laid_out(distinct, rows))


def _actions(table: Table, names: list[str], rows: Rows) -> tuple[np.ndarray, sparse.csr_array]:
    """Each line's action, and each of those among the logged ones, with a last column for all others."""
    name, logged = names[0], rows.actions
    codes, values = _values(table, name, "an action")
    if len(names) > 1:
        parts = [_values(table, own, "an action") for own in names]
        whole = action_names([[found[code] for code in own] for own, found in parts], rows)
        codes, distinct = pd.factorize(np.array(whole, dtype=object))
        values = tuple(distinct)
    place = positions(values, logged)
    if (place < 0).all():
        raise TorchopeError(
            f"None of the actions in {table.source} ({listing(values)}) is in the logs ({listing(logged)}). "
            "Use the same names in both."
        )
    absent = {_skeleton(logged[at]): logged[at] for at in np.setdiff1d(np.arange(len(logged)), place)}
    for at in np.flatnonzero(place < 0):
        if (twin := absent.get(_skeleton(values[at]))) is not None:
            cure = f"The logs have '{shown(twin)}'. Spell them alike, and save both files as UTF-8."
            raise table.fault(codes == at, name, cure)
    if unlogged := [values[at] for at in np.flatnonzero(place < 0)]:
        table.note(f"Actions that are nowhere in the logs: {listing(unlogged)}.")
    return codes, sparse.eye_array(len(logged) + 1, format="csr")[np.where(place < 0, len(logged), place)]


def _skeleton(value: Any) -> Any:
    """What is left of a name when its accents are lost or are read in the wrong code page."""
    return "".join(letter if letter.isascii() else "?" for letter in folded(value))


def _levels(
    table: Table, column: str | None, name: str, levels: tuple | None
) -> tuple[np.ndarray, np.ndarray, tuple]:
    """Pairs of a line and a level that it holds for, and the levels. An empty cell holds for all."""
    codes, values = _values(table, column, None) if column else (np.zeros(0, dtype=np.int64), ())
    if column is None or not values:
        return np.arange(len(table)), np.zeros(len(table), dtype=np.int64), (None,)
    named = named_levels(levels, name)
    place = np.append(positions(values, named), -1)[codes]
    if (unknown := (place < 0) & (codes >= 0)).any():
        raise table.fault(unknown, column, f"Use one of the confounder's levels: {listing(named)}.")
    line, level = np.nonzero((place[:, None] == np.arange(len(named))) | (codes[:, None] < 0))
    return line, level, named


def _probabilities(table: Table, name: str | None) -> np.ndarray:
    if name is None:
        return np.ones(len(table))
    if (zero := table.column(name).isin([-np.inf, "-inf", "-Inf"]).to_numpy()).any():
        raise table.fault(zero, name, "These look like log-probabilities. Give their exponentials instead.")
    return require(table, name, numbers(table, parse(table, name)), "a probability")


def _check_repeats(table: Table, heads: Headings, line: np.ndarray, cell: np.ndarray) -> None:
    if (again := pd.Series(cell).duplicated().to_numpy()).any():
        first, second = line[cell == cell[again.argmax()]][:2]
        what, cure = "state and action", "Keep one of them."
        if not heads.probability:
            what, cure = "state", "Keep one action a state, or add a column named probability."
        if not heads.states:
            cure = "Add a column named state."
        unused = f" These columns were not used: {listing(heads.unused)}." if heads.unused else ""
        raise TorchopeError(
            f"In {table.source}, {table.row(second)} repeats the {what} of {table.row(first)}. {cure}{unused}"
        )


def _check_cover(table: Table, rows: Rows, covered: np.ndarray, named: tuple, strange: np.ndarray) -> None:
    lacking = np.flatnonzero(acted(rows) & ~covered.all(1))
    if not len(lacking):
        return
    names = ", ".join(state_name(rows, state) for state in lacking[:20]) + ", …" * (len(lacking) > 20)
    cure = "Add rows that say what the policy does there"
    if len(named) > 1:
        cure += f", at each level of the confounder ({listing(named)})"
    if strange.any():
        cure += f", or check the spelling and encoding of {table.row(strange.argmax())}"
        cure += ", whose state is not in the logs"
    raise TorchopeError(f"{table.source} lacks {counted(len(lacking), 'logged state')}: {names}. {cure}.")


def _check_sums(
    table: Table, rows: Rows, shares: np.ndarray, group: np.ndarray, groups: np.ndarray, named: tuple
) -> None:
    def where(index: int) -> str:
        state, level = np.argwhere(groups == index)[0]
        at = f" at confounder {shown(named[level])}" if len(named) > 1 else ""
        return f"in state {state_name(rows, state)}{at}"

    # Zeros throughout are a way to say nothing of a state in which nobody acts.
    said = np.isin(group, groups[acted(rows)]) | np.isin(group, group[shares != 0])
    check_groups(shares[said], group[said], f"The probabilities in {table.source}", where)
