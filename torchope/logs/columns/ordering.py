"""Put the rows in order, and find where trajectories begin and where steps are missing."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.columns.cells import parse, require
from torchope.logs.columns.clock import DAY, Clock, clocks
from torchope.logs.columns.encoding import categorise
from torchope.logs.columns.lengths import times
from torchope.logs.columns.roles import Roles
from torchope.logs.columns.spacing import advances, planned_visits
from torchope.logs.limits import FEWEST_CLUSTERS
from torchope.logs.rows import since_start
from torchope.logs.spelling import counted, listing, shown
from torchope.logs.table import Table


@dataclass(frozen=True, eq=False)
class Order:
    index: np.ndarray | slice  # the table's rows, in order
    trajectory: np.ndarray
    follows: np.ndarray
    step: np.ndarray
    stride: np.ndarray  # the time since the row before, in visits if they are planned
    subject: np.ndarray  # the logs' identifier, which may run on past an ending or a timeout
    notes: list[str]

    @property
    def rows(self) -> np.ndarray:
        return np.arange(len(self.step))[self.index]

    @cached_property
    def first(self) -> np.ndarray:
        return np.append(True, self.trajectory[1:] != self.trajectory[:-1])

    @cached_property
    def last(self) -> np.ndarray:
        return np.append(self.first[1:], True)

    @cached_property
    def age(self) -> np.ndarray:
        """The steps since each row's trajectory began."""
        return since_start(self.step, self.trajectory)

    def after(self, marked: np.ndarray) -> np.ndarray:
        """The ordered rows that come after a marked row of their subject."""
        if not marked.any():
            return marked
        starts = np.append(True, np.diff(self.subject) != 0)
        return since_start(np.cumsum(marked) - marked, np.cumsum(starts) - 1) > 0

    def unsorted(self, values: np.ndarray) -> np.ndarray:
        """Values of the ordered rows, in the table's order."""
        own = np.empty_like(values)
        own[self.index] = values
        return own

    def take(self, kept: np.ndarray) -> "Order":
        """The order of a table of just these rows, which are whole trajectories or their beginnings."""
        follows, step, stride, subject = (
            v[kept] for v in (self.follows, self.step, self.stride, self.subject)
        )
        return Order(slice(None), np.cumsum(self.first[kept]) - 1, follows, step, stride, subject, [])


class _RepeatedStep(TorchopeError):
    pass


def order_rows(table: Table, roles: Roles, cut: np.ndarray, idle: np.ndarray) -> Order:
    """A trajectory stops at a `cut` row, or at the next if that is `idle`: it has no action."""
    readings: list[Clock | None] = [*clocks(table, roles["step"][0])] if roles["step"] else [None]

    def arranged(exact: bool) -> list[Order]:
        ids = _identifiers(table, roles["trajectory"], exact)
        clusters = _identifiers(table, roles["cluster"], exact, "a cluster")
        return [_arrange(table, roles, ids, clusters, clock, cut, idle) for clock in readings]

    notes = list(table.notes)
    try:
        first, *others = arranged(exact=False)
    except _RepeatedStep:  # perhaps the identifiers "aB" and "Ab" are two after all
        table.notes[:] = notes
        first, *others = arranged(exact=True)
    rows = np.arange(len(table) if others else 0)
    for other in others:
        if (rows[first.index] != rows[other.index]).any() or (first.follows != other.follows).any():
            raise table.fault(
                rows == 0,
                roles["step"][0],
                "These dates can be read with the day or the month first, "
                "and the order or the gaps depend on "
                "which. Save them with the year first, as in 2025-03-31.",
            )
    table.notes += first.notes
    return first


def read_clusters(table: Table, names: list[str], order: Order) -> np.ndarray | None:
    """Of the ordered rows, in which each cluster's trajectories lie together."""
    ids = _identifiers(table.aside(), names, False, "a cluster")
    if ids is None:
        return None
    if (count := int(ids.max()) + 1) < FEWEST_CLUSTERS:
        raise TorchopeError(
            f"{listing(names)} has {counted(count, 'cluster')}, and an interval over clusters needs "
            f"{FEWEST_CLUSTERS}. Make it a state column, for an answer that holds at these clusters alone."
        )
    return pd.factorize(ids[order.index])[0]


def _by_cluster(table: Table, roles: Roles, ids: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """The identifiers, numbered afresh so that each cluster's come together."""
    if (
        roles["trajectory"]
        and (strays := clusters != clusters[np.unique(ids, return_index=True)[1]][ids]).any()
    ):
        both = ",".join(map(shown, roles["cluster"] + roles["trajectory"]))
        raise table.fault(
            strays,
            roles["cluster"][0],
            "An earlier row of that trajectory has another cluster. Give each trajectory one. If each "
            f"cluster numbers its trajectories afresh, add 'env.columns.trajectory=[{both}]'.",
        )
    return pd.factorize(clusters * (ids.max() + 1) + ids, sort=True)[0]


def _identifiers(
    table: Table, names: list[str], exact: bool, what: str = "a trajectory"
) -> np.ndarray | None:
    """Numbered in sorted order, so that the order of the file's rows makes no difference."""
    ids = None
    for name in names:
        cells = parse(table, name)
        if cells.values is None and cells.array.dtype.kind in "iu":
            own = cells.array
        else:
            options = {"key": lambda value: value} if exact else {}
            (own,) = categorise(table, [cells], lambda count: None, **options)[1]
            require(table, name, own, what)
        own = pd.factorize(own, sort=True)[0]
        ids = own if ids is None else pd.factorize(ids * (own.max() + 1) + own, sort=True)[0]
    return ids


def _arrange(
    table: Table,
    roles: Roles,
    ids: np.ndarray | None,
    clusters: np.ndarray | None,
    clock: Clock | None,
    cut: np.ndarray,
    idle: np.ndarray,
) -> Order:
    notes = [_basis(roles)]
    if ids is None:
        ids = _restarts(clock, cut)
        if ids[-1]:
            notes.append("A new trajectory was started wherever the steps start again.")
    if clusters is not None:
        ids = _by_cluster(table, roles, ids, clusters)
    if clock is not None and clock.daily:
        clock = _past_midnight(clock, ids, notes)
    index = _sorting(ids, None if clock is None else clock.ticks)
    if not isinstance(index, slice):
        notes.append("The rows were out of order and have been sorted.")
    ids, cut, idle = ids[index], cut[index], idle[index]
    same = ids[1:] == ids[:-1]
    early = same & cut[:-1] & ~idle[:-1] & idle[1:]
    cut = (cut & ~np.append(early, False)) | np.append(False, early)
    within = same & ~cut[:-1]
    trajectory, advance = np.append(0, np.cumsum(~within)), np.ones(len(ids), dtype=np.int64)
    step, stride = None, np.ones(len(ids))
    if roles["stop"]:
        step, stop = (time[index] for time in times(table, roles))
        advance[1:] = 1 + step[1:] - stop[:-1]
        if (overlaps := np.append(False, within) & (advance < 1)).any():
            cure = "The row before it in its trajectory has not stopped by then. Rows must not overlap."
            raise table.fault(
                np.isin(np.arange(len(table)), np.arange(len(table))[index][overlaps]), roles["step"][0], cure
            )
    elif clock is not None:
        stride[1:] = np.diff(ticks := clock.ticks[index])
        if (repeated := same & (stride[1:] == 0)).any():
            raise _repeated(
                table, roles, np.arange(len(table))[index], repeated, not ticks[1:][repeated].any()
            )
        if (step := planned_visits(Clock(ticks, clock.unit), trajectory, notes)) is not None:
            stride[1:] = advance[1:] = np.diff(step)
        else:
            advance[1:][within] = advances(stride[1:][within], clock.unit, notes)
            if clock.unit is None and (advance == stride)[1:][within].all() and not (ticks % 1).any():
                step = ticks.astype(np.int64)
    if gaps := int((advance[1:][within] > 1).sum()):
        notes.append(f"{counted(gaps, 'gap')} in the steps: the row after one is not the next state.")
    step = since_start(np.cumsum(advance), trajectory) if step is None else step
    return Order(index, trajectory, np.append(False, within) & (advance == 1), step, stride, ids, notes)


def _basis(roles: Roles) -> str:
    trajectories = f"come from {listing(roles['trajectory'])}" if roles["trajectory"] else None
    steps = (
        f"ordered by {listing(roles['step'])}" if roles["step"] else "in the file's order (no step column)"
    )
    if trajectories:
        return f"Trajectories {trajectories}, with their rows {steps}."
    return f"There is no trajectory column, so the rows are taken as one run, {steps}."


def _restarts(clock: Clock | None, cut: np.ndarray) -> np.ndarray:
    """With no identifiers, steps that only ever fall back to the first mark trajectories."""
    if clock is not None:
        ticks = clock.ticks
        back = ticks[1:] <= ticks[:-1]
        again = (ticks[1:] == ticks[0]) & ((ticks[1:] < ticks[:-1]) | cut[:-1])
        if (again == back).all():
            return np.append(0, np.cumsum(back))
    return np.zeros(len(cut), dtype=np.int64)


def _past_midnight(clock: Clock, ids: np.ndarray, notes: list[str]) -> Clock:
    """Times of day run on into the next, if no row then comes over half a day after the one above it."""
    index = np.argsort(ids, kind="stable")
    strides, same = np.diff(clock.ticks[index]), np.diff(ids[index]) == 0
    if not (back := same & (strides < 0)).any() or (strides[same] % DAY > DAY // 2).any():
        return clock
    notes.append("A time of day that is earlier than the one above it was taken for the next day's.")
    ticks = clock.ticks.copy()
    ticks[index[1:]] += DAY * np.cumsum(back)
    return Clock(ticks, clock.unit)


def _sorting(ids: np.ndarray, ticks: np.ndarray | None) -> np.ndarray | slice:
    if (ids[1:] >= ids[:-1]).all():
        index: np.ndarray | slice = slice(None)
    else:
        index = np.argsort(ids, kind="stable")
    if ticks is None or ((np.diff(ticks[index]) >= 0) | (np.diff(ids[index]) > 0)).all():
        return index
    return np.lexsort((ticks, ids))


def _repeated(
    table: Table, roles: Roles, rows: np.ndarray, repeated: np.ndarray, zeros: bool
) -> TorchopeError:
    first, second = rows[repeated.argmax() :][:2]
    place = " of ".join(
        f"{shown(name)} {shown(table.column(name).iloc[first]).removesuffix('.0')}"
        for name in roles["step"] + roles["trajectory"]
    )
    cure = "Delete or renumber one" + (
        "." if roles["trajectory"] else ", or name the trajectory column with env.columns.trajectory=NAME."
    )
    cure += " If the rows are padding with zeros, delete them all." if zeros else ""
    return _RepeatedStep(
        f"In {table.source}, {table.row(second)} is a duplicate of the step in {table.row(first)}: {place} "
        f"({counted(int(repeated.sum()), 'duplicate')} in all). {cure}"
    )
