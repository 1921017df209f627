"""Named columns from any source, with what is needed to point at one of their rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.limits import MAX_PROXIES, check_size, fits
from torchope.logs.rows import Doubt
from torchope.logs.spelling import counted, encodable, listing, number, printable, shown, trimmed

# Whether a cell is the name of a column that the caller looks for. It tells a header from a title.
Known = Callable[[str], bool]
HEADER_SEARCH = 100


@dataclass
class Table:
    """The frame's index holds each row's number: as a spreadsheet shows it, or from 0 if not `numbered`."""

    frame: pd.DataFrame
    source: str
    numbered: bool = False
    decimal: str | None = None  # the decimal mark, if the file shows which it uses
    notes: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    # Columns that could not be read, each with the cause and the cure. They matter only if they are used.
    unusable: dict[str, str] = field(default_factory=dict)
    # By column, the numbers of the rows that hold a copy of a merged cell's value.
    merged: dict[str, set[int]] = field(default_factory=dict)
    headless: bool = False  # the columns are named by their positions
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)  # by column, what its codes stand for
    entries: set[str] = field(default_factory=set)  # the columns that an array was spread over

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def column(self, name: str) -> pd.Series:
        if not self.frame.columns.is_unique and self.names.count(name) > 1:
            raise TorchopeError(
                f"{self.source} has more than one column {shown(name)}. Rename or delete one."
            )
        if name in self.unusable:
            raise TorchopeError(
                f"{shown(name)} in {self.source} cannot be used: {self.unusable[name]}. "
                "To do without it, map its role to other columns or to [] under env.columns."
            )
        return self.frame[name]

    def aside(self) -> Table:
        """For a look at the cells that leaves no notes."""
        return replace(self, notes=[], doubts=[])

    def row(self, position: int | np.integer) -> str:
        row, *visit = own if isinstance(own := self.frame.index[position], tuple) else (own,)
        text = f"row {row}" + ("" if self.numbered else " (counting from 0)")
        return f"visit {visit[0]} of {text}" if visit else text

    def fault(self, bad: np.ndarray, name: str, what: str) -> TorchopeError:
        """An error about the first of the `bad` cells of a column."""
        first, others = int(bad.argmax()), int(bad.sum()) - 1
        cell = self.column(name).iloc[first]
        holds = "is empty" if _is_blank(cell) else f"is '{shown(trimmed(cell))}'"
        also = f" (and {counted(others, 'more row')} like it)" if others else ""
        return TorchopeError(f"In {self.row(first)} of {self.source}, {shown(name)} {holds}{also}. {what}")

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def doubt(self, text: str, code: str = "endings") -> None:
        if (doubt := Doubt(code, text)) not in self.doubts:
            self.doubts.append(doubt)


def header_score(cells: Sequence[Any], known: Known) -> int:
    return len({cell for cell in cells if isinstance(cell, str) and len(cell) < 200 and known(cell)})


def find_header(records: Sequence[Sequence[Any]], known: Known) -> tuple[int, bool]:
    """Where the table starts, and whether that record is a header.

    It is the record that names the most known columns or, failing that, the first of the fullest.
    """
    scores = [header_score(record, known) for record in records]
    if max(scores) >= 2:
        return scores.index(max(scores)), True
    sizes = [sum(not _is_blank(cell) for cell in record) for record in records]
    fullest = sizes.index(max(sizes))
    if not _is_data(records[fullest], records[fullest + 1 :]):
        return fullest, True
    # The first rows of data may have empty cells.
    start = fullest
    while start and _is_data(records[start - 1], records[fullest:]):
        start -= 1
    return start, False


def _is_data(record: Sequence[Any], below: Sequence[Sequence[Any]]) -> bool:
    """Whether it has numbers just where the next record does. Counting from 0 is pandas' own header."""
    cells = [trimmed(cell) for cell in record if not _is_blank(cell)]
    if not below or cells == [str(place) for place in range(len(cells))]:
        return False
    pairs = [
        (_is_number(own), _is_number(other))
        for own, other in zip(record, below[0], strict=False)
        if not (_is_blank(own) or _is_blank(other))
    ]
    return any(own for own, _ in pairs) and all(own == other for own, other in pairs)


def _is_number(cell: Any) -> bool:
    text = trimmed(cell)
    return text.lower() in ("nan", "na") or any(number(text, mark) is not None for mark in ".,")


def positional(width: int) -> list[str]:
    return [f"column_{place}" for place in range(1, width + 1)]


def label(name: Any, place: int) -> str:
    return f"(column {place})" if _is_blank(name) else trimmed(name)


def note_title(table: Table, above: Sequence[str]) -> None:
    if lines := [trimmed(line) for line in above if trimmed(line).strip(",;| ")]:
        table.note(f"Skipped {counted(len(lines), 'line')} above the header: {listing(lines, 2)}")


def tidy(table: Table) -> Table:
    """Trim the names, spread nested cells over columns, and drop empty rows and empty unnamed columns."""
    table.source = printable(table.source)
    check_size(table.source, *table.frame.shape)
    table.unusable = {trimmed(name): fault for name, fault in table.unusable.items()}
    names, columns = [], []
    for place, (name, column) in enumerate(table.frame.items(), 1):
        if _is_blank(name) and column.isna().all():
            continue
        for own, values in _unpacked(label(name, place), _plain(column), table):
            names.append(own)
            columns.append(values)
    check_size(table.source, len(table), len(names))
    table.frame = pd.DataFrame(dict(enumerate(columns)), index=table.frame.index, copy=False)
    table.frame.columns = pd.Index(names, dtype=object)
    if (blank := _blank_rows(table.frame)).any():
        table.note(f"Skipped {counted(int(blank.sum()), 'empty row')}.")
        table.frame = table.frame[~blank]
    if not len(table):
        raise TorchopeError(f"{table.source} has no rows of data. Check the export that made it.")
    return table


def spread(name: str, values: np.ndarray, source: str) -> dict[str, np.ndarray]:
    """An array with a row for each step, as columns `name_0`, `name_1` and so on."""
    flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
    check_size(source, *flat.shape)
    if flat.shape[1] == 1:
        return {name: flat[:, 0]}
    return {f"{name}_{place}": column for place, column in enumerate(flat.T)}


def excess(own: int, rows: int, others: int = 0) -> str | None:
    """What is wrong with an array of `own` values a step. No role takes more than MAX_PROXIES."""
    if own <= MAX_PROXIES and fits(rows, own + others):
        return None
    return f"with {own:,} columns it is too large. Keep the few that matter"


def column_of(values: Any) -> pd.Series:
    try:
        return pd.Series(values, copy=False)
    except UnicodeEncodeError:
        return pd.Series([encodable(cell) if isinstance(cell, str) else cell for cell in values])


def frame_of(records: Sequence[dict[Any, Any]], source: str) -> pd.DataFrame:
    """A nested key `state.pulse` becomes `state_pulse`."""
    flat = [dict(_flattened(record)) if dict in map(type, record.values()) else record for record in records]
    names = list(dict.fromkeys(name for record in flat for name in record))
    check_size(source, len(flat), len(names))
    columns = {place: column_of([record.get(name) for record in flat]) for place, name in enumerate(names)}
    frame = pd.DataFrame(columns, pd.RangeIndex(len(flat)), copy=False)
    return frame.set_axis(pd.Index([encodable(str(name)) for name in names], dtype=object), axis=1)


def _flattened(record: dict[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}_")
        else:
            yield f"{prefix}{key}", value


def _plain(column: pd.Series) -> pd.Series:
    """An Arrow-backed column as NumPy would hold it, unless that turns whole numbers into floats."""
    if not isinstance(column.dtype, pd.ArrowDtype) or (column.dtype.kind in "iu" and column.hasnans):
        return column
    return column.array.__arrow_array__().to_pandas().set_axis(column.index)


def _unpacked(name: str, column: pd.Series, table: Table) -> Iterator[tuple[str, pd.Series]]:
    nested = column.dtype == object and (present := column.notna().to_numpy()).any()
    first = column.iloc[int(present.argmax())] if nested else None
    parts: dict[str, Any] = {}
    if isinstance(first, dict) and all(isinstance(cell, dict) for cell in column[present]):
        parts = dict(frame_of([{name: cell} for cell in column[present]], table.source).items())
    elif isinstance(first, list | tuple | np.ndarray):
        # Lists of unequal length, or too long, matter only if the column is used.
        with suppress(ValueError):
            if fault := excess(np.size(first), len(column)):
                table.unusable[name] = fault
            else:
                parts = spread(name, np.array(column[present].tolist()), table.source)
                table.entries |= set(parts) - {name}
    for own, part in parts.items():
        whole = column_of(part).set_axis(column.index[present]).reindex(column.index)
        yield from _unpacked(trimmed(own), whole, table)
    if not parts:
        yield name, column


def _blank_rows(frame: pd.DataFrame) -> np.ndarray:
    blank = np.ones(len(frame), dtype=bool)
    # Numeric columns come first: they rule out nearly every row, and quickly.
    for _, column in sorted(frame.items(), key=lambda item: item[1].dtype.kind == "O"):
        if column.dtype.kind != "O":
            blank &= column.isna().to_numpy()
        elif blank.any():
            blank[blank] = [_is_blank(cell) for cell in column[blank]]
    return blank


def _is_blank(cell: Any) -> bool:
    return not trimmed(cell) if isinstance(cell, str) else pd.isna(cell) is True
