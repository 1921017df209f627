"""How long each row lasts, where the logs say when it stops."""

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.columns.clock import clocks
from torchope.logs.columns.roles import Roles
from torchope.logs.rows import since_start
from torchope.logs.spelling import shown
from torchope.logs.table import Table

MOST_PERIODS = 20_000_000


def times(table: Table, roles: Roles) -> tuple[np.ndarray, np.ndarray]:
    """Each row's start and stop, in the table's order. Dates count in days."""
    if not roles["step"]:
        raise TorchopeError("env.columns.stop needs each row's start. Name that with env.columns.step.")
    (start, dated), (stop, alike) = (_whole_units(table, roles[role][0]) for role in ("step", "stop"))
    if dated != alike:
        names = " and ".join(shown(roles[role][0]) for role in ("step", "stop"))
        raise TorchopeError(f"One of {names} holds dates, and the other numbers. Write both alike.")
    return start, stop


def read_lengths(table: Table, roles: Roles, index: np.ndarray | slice) -> np.ndarray:
    """Of the rows in the order of `index`."""
    start, stop = times(table, roles)
    if (empty := stop <= start).any():
        cure = "A row must stop after it starts. If this is the last day that it covers, add 1 to every stop."
        raise table.fault(empty, roles["stop"][0], cure)
    if (periods := (stop - start).sum(dtype=float)) > MOST_PERIODS:
        raise TorchopeError(
            f"The rows of {table.source} last {periods:,.0f} units of time in all, and the limit is "
            f"{MOST_PERIODS:,}. Count in a larger unit, such as weeks."
        )
    return (stop - start)[index]


def at_the_close(stop: np.ndarray, start: np.ndarray, trajectory: np.ndarray) -> np.ndarray:
    """The ordered rows that stop when the logs do, by the calendar or since their trajectory began."""
    followed = since_start(start, trajectory) + stop - start
    return (stop == stop.max()) | (followed == followed.max())


def _whole_units(table: Table, name: str) -> tuple[np.ndarray, bool]:
    clock, *others = clocks(table, name)
    if others:
        cure = "These dates can be read with the day or the month first. Save them as in 2025-03-31."
        raise table.fault(np.arange(len(table)) == 0, name, cure)
    units, rest = np.divmod(
        clock.ticks, pd.Timedelta(days=1) // pd.Timedelta(1, clock.unit) if clock.unit else 1
    )
    if (uneven := (rest != 0) | (abs(units) > 2**53)).any():
        cure = "With env.columns.stop, times are whole numbers, or dates with no hour. Round them to a unit."
        raise table.fault(uneven, name, cure)
    return units.astype(np.int64), clock.unit is not None
