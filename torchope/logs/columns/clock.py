"""The step column, as numbers that can be ordered."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchope.logs.columns.cells import Cells, numbers, parse, require
from torchope.logs.table import Table

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_SHORT_DATE = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2(\d{4}|\d{2})(?!\d),?(.*)")
_SPELLED_DATE = re.compile(r"\d{4}[/.-]\d|\d.*[a-z]{3}.*\d\d|[a-z]{3}.*\d{4}", re.IGNORECASE)
# A time of day, or of a stopwatch. Excel and Python write whole days before it.
_TIME = re.compile(
    r"(?:(\d+) days?,? |1900-01-(\d\d) )?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)?",
    re.IGNORECASE,
)
DAY = 24 * 3600 * 10**6  # in microseconds
NOT_A_STEP = "Steps must all be numbers, or all be dates such as 2025-03-31 14:00. Delete rows of notes."


@dataclass(frozen=True, eq=False)
class Clock:
    ticks: np.ndarray
    unit: str | None = None  # of a tick, if the steps are times
    daily: bool = False  # times of day, which start again at midnight


def clocks(table: Table, name: str) -> list[Clock]:
    """Every reading of the column: two, if its dates can be read with the day or the month first."""
    column = table.column(name)
    if column.dtype.kind == "O" and _ISO_DATE.match(str(column.iloc[0])):
        # The usual spelling is parsed in one go. Any other, and any fault, is looked at cell by cell.
        with suppress(ValueError, TypeError):
            column = pd.to_datetime(column.astype(str), format="ISO8601", utc=True)
    if column.dtype.kind in "mM":
        require(table, name, np.where(column.isna(), np.nan, 0), "a step")
        times = pd.Index(column)
        return [Clock(times.asi8, times.unit)]
    cells = parse(table, name)
    if cells.texts:
        return _dates(table, cells)
    if cells.values is None and cells.array.dtype.kind == "i":
        ticks = cells.array.astype(np.int64, copy=False)
    else:
        ticks = require(table, name, numbers(table, cells), "a step")
    return [_compact_dates(ticks) or Clock(ticks)]


def _compact_dates(ticks: np.ndarray) -> Clock | None:
    """Dates written as 20250331, which as numbers would jump at each month's end."""
    if ticks.min() < 1900_01_01 or ticks.max() > 2100_12_31 or (ticks % 1).any():
        return None
    codes, found = pd.factorize(ticks.astype(np.int64))
    dates = pd.to_datetime(found.astype(str), format="%Y%m%d", errors="coerce")
    return None if dates.hasnans else Clock(dates.asi8[codes], dates.unit)


def _dates(table: Table, cells: Cells) -> list[Clock]:
    values = cells.values or []
    require(table, cells.name, np.where(cells.where([v is not None for v in values]), 0, np.nan), "a step")
    texts = [value if isinstance(value, str) else "" for value in values]
    if all(seconds := [_TIME.fullmatch(text) for text in texts]):
        ticks = np.array([round(1e6 * _seconds(found)) for found in seconds if found])
        return [Clock(ticks[cells.array], "us", daily=bool(ticks.max() < DAY))]
    spellings = [[_year_first(text, day_first) for text in texts] for day_first in (True, False)]
    readings = [_times(spelled) for spelled in spellings[: 1 + (spellings[0] != spellings[1])]]
    if whole := [Clock(times.asi8[cells.array], "us") for times in readings if not times.hasnans]:
        return whole
    bad = min((times.isna() for times in readings), key=np.sum)
    if bad.all():  # no dates at all, so the words are the odd ones out
        bad = np.array(texts) != ""
    raise table.fault(cells.where(bad.tolist()), cells.name, NOT_A_STEP)


def _seconds(time: re.Match[str]) -> float:
    days, hours, minutes = int(time[1] or time[2] or 0), int(time[3]), int(time[4])
    if time[6]:
        hours = hours % 12 + 12 * (time[6].lower() == "p")
    return ((24 * days + hours) * 60 + minutes) * 60 + float(time[5] or 0)


def _year_first(text: str, day_first: bool) -> str:
    if not (found := _SHORT_DATE.fullmatch(text)):
        return text if _SPELLED_DATE.search(text) else ""
    first, mark, second, year, time = found.groups()
    # No country writes the month first with points.
    day, month = (first, second) if day_first or mark == "." else (second, first)
    if len(year) == 2:
        year = ("19" if year >= "69" else "20") + year
    return f"{year}-{month:0>2}-{day:0>2}{time}" if int(month) <= 12 else ""


def _times(texts: list[str]) -> pd.DatetimeIndex:
    spelled = pd.Series(texts, dtype=object)
    times = pd.to_datetime(spelled, format="ISO8601", utc=True, errors="coerce").dt.as_unit("us")
    if (rest := times.isna()).any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            others = pd.to_datetime(spelled[rest], format="mixed", utc=True, errors="coerce")
        times = times.where(~rest, others.dt.as_unit("us"))
    return pd.DatetimeIndex(times)
