"""Named columns from any source, with what is needed to point at one of their rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.limits import check_size
from torchope.logs.spelling import counted, listing, shown, trimmed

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

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def column(self, name: str) -> pd.Series:
        if self.names.count(name) > 1:
            raise TorchopeError(
                f"{self.source} has more than one column {shown(name)}. Rename or delete one."
            )
        return self.frame[name]

    def row(self, position: int | np.integer) -> str:
        return f"row {self.frame.index[position]}" + ("" if self.numbered else " (counting from 0)")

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


def header_score(cells: Sequence[Any], known: Known) -> int:
    return len({cell for cell in cells if isinstance(cell, str) and len(cell) < 200 and known(cell)})


def find_header(records: Sequence[Sequence[Any]], known: Known) -> int:
    """The record that names the most known columns or, failing that, the first of the fullest."""
    scores = [header_score(record, known) for record in records]
    if max(scores) < 2:
        scores = [sum(not _is_blank(cell) for cell in record) for record in records]
    return scores.index(max(scores))


def note_title(table: Table, above: Sequence[str]) -> None:
    if lines := [trimmed(line) for line in above if trimmed(line).strip(",;| ")]:
        table.note(f"Skipped {counted(len(lines), 'line')} above the header: {listing(lines, 2)}")


def tidy(table: Table) -> Table:
    """Trim the names, spread lists over columns, and drop rows and unnamed columns that hold nothing."""
    check_size(table.source, *table.frame.shape)
    names, columns = [], []
    for place, (name, column) in enumerate(table.frame.items(), 1):
        if _is_blank(name) and column.isna().all():
            continue
        label = f"(column {place})" if _is_blank(name) else trimmed(name)
        for own, values in _unpacked(label, column, table.source).items():
            names.append(own)
            columns.append(values)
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


def _unpacked(name: str, column: pd.Series, source: str) -> dict[str, Any]:
    if column.dtype != object or not (present := column.notna().to_numpy()).any():
        return {name: column}
    if not isinstance(column.iloc[int(present.argmax())], list | tuple | np.ndarray):
        return {name: column}
    try:
        stacked = np.array(column[present].tolist())
    except ValueError:  # lists of unequal length, which matter only if the column is used
        return {name: column}
    parts = spread(name, stacked, source)
    return {own: pd.Series(part, column.index[present]).reindex(column.index) for own, part in parts.items()}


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
