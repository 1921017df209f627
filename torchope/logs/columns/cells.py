"""What the cells of one column hold: numbers, text or nothing."""

import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.spelling import Value, listing, number, plain, shown, trimmed
from torchope.logs.table import Table

MISSING = frozenset({"na", "n/a", "#n/a", "nan", "<na>", "nat", "null", "\\n"})
# These may be readings in their own right, so they stand for nothing only among numbers.
MISSING_AMONG_NUMBERS = frozenset({"-", "–", "—", "?", "."})
_BROKEN = re.compile(r"#(div/0!|value!|ref!|name\?|num!|null!|#+)|[+-]?inf(inity)?", re.IGNORECASE)
_FLAGS = {"true": 1, "t": 1, "yes": 1, "y": 1, "false": 0, "f": 0, "no": 0, "n": 0}
_FLAGS |= {"censored": 1, "uncensored": 0}  # as R's ltmle has them
NOT_A_NUMBER = "That is not a finite number. Write plain numbers, and delete rows of units, totals or notes."


@dataclass(frozen=True, eq=False)
class Cells:
    """Either an array of numbers, or each row's position in a list of values, with -1 for none."""

    name: str
    array: np.ndarray
    values: list[Value | None] | None = None

    def where(self, chosen: list[bool]) -> np.ndarray:
        """The rows that hold the chosen values."""
        return np.array([*chosen, False])[self.array]

    @property
    def texts(self) -> list[str]:
        return [value for value in self.values or () if isinstance(value, str)]

    def fractional(self) -> bool:
        if self.values is not None:
            return any(isinstance(value, float) for value in self.values)
        return self.array.dtype.kind == "f" and bool((np.abs(self.array - np.rint(self.array)) > 0).any())


def parse(table: Table, name: str, *, literal: bool = False) -> Cells:
    """With `literal`, a word such as NA is a name like any other, if the column holds other words."""
    column = table.column(name)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        array = column.to_numpy()
        if array.dtype.kind == "f" and (infinite := np.isinf(array)).any():
            raise table.fault(infinite, name, NOT_A_NUMBER)
        return Cells(name, array)
    try:
        codes, found = pd.factorize(column)
    except TypeError:
        nested = column.map(lambda cell: isinstance(cell, list | dict | np.ndarray | set)).to_numpy(bool)
        raise table.fault(nested, name, "Give one value a cell, or lists that are equally long.") from None
    raw = [_simple(value) for value in found.tolist()]
    values = _with_numbers(table, Cells(name, codes, raw))
    cells = Cells(name, codes, _without_markers(table, name, values, literal))
    if cells.texts and all(map(_BROKEN.fullmatch, cells.texts)):
        raise table.fault(_text_rows(cells), name, NOT_A_NUMBER)
    return cells


def numbers(table: Table, cells: Cells, cure: str = NOT_A_NUMBER) -> np.ndarray:
    """Float64, with NaN where a cell is empty. A percentage is its share of one."""
    if cells.values is None:
        return cells.array.astype(np.float64, copy=False)
    values = [_percentage(value) if isinstance(value, str) else value for value in cells.values]
    if any(text := [isinstance(value, str) for value in values]):
        raise table.fault(cells.where(text), cells.name, cure)
    return np.array([*values, None], dtype=np.float64)[cells.array]


def absent(table: Table, name: str, literal: bool = False, *, zero: bool = False) -> np.ndarray:
    """The rows that hold nothing. With `zero`, 0 and false count as nothing too."""
    cells = parse(table.aside(), name, literal=literal)
    if cells.values is None:
        return np.isnan(cells.array) | (zero and cells.array == 0)
    nothing = [
        value is None or (zero and _FLAGS.get(str(value).lower(), value) == 0) for value in cells.values
    ]
    return (cells.array < 0) | cells.where(nothing)


def check_unmerged(table: Table, name: str) -> None:
    if name in table.merged:
        raise TorchopeError(
            f"A merged cell of {shown(name)} in {table.source} covers several rows, and may hold for each or "
            "only for the last. Unmerge it, and write the value on the rows that it holds for."
        )


def flags(table: Table, name: str, unseen: np.ndarray | bool = False) -> np.ndarray:
    """Empty cells are false, which needs no note on the `unseen` rows."""
    cells = parse(table, name)
    cure = (
        "Write 1 or true where it happened, and 0 or false elsewhere. If the column says nothing of how "
        "episodes stop, switch its role off, as with 'env.columns.terminal=[]' or 'env.columns.timeout=[]'."
    )
    if cells.values is not None:
        words = [
            _FLAGS.get(value.lower(), value) if isinstance(value, str) else value for value in cells.values
        ]
        cells = Cells(name, cells.array, words)
    values = numbers(table, cells, cure)
    empty = np.isnan(values)
    if (other := (values != 0) & (values != 1) & ~empty).any():
        raise table.fault(other, name, cure)
    if count := int(np.greater(empty, unseen).sum()):
        table.note(f"Empty cells of {shown(name)} were taken as false ({count:,}).")
    if name not in table.merged:
        return values == 1
    table.doubt(
        f"A merged cell of {shown(name)} covers several rows, and was taken to hold only for the last. "
        "Unmerge it, and write the value on the rows that it holds for."
    )
    return (values == 1) & ~(table.frame.index + 1).isin(table.merged[name])


def require(
    table: Table, name: str, values: np.ndarray, what: str, *, names: bool = False, also: str = ""
) -> np.ndarray:
    """Refuse missing values. With `names`, the column may hold words, and a word like NA may be meant."""
    if (empty := np.isnan(values)).any():
        cure = f"Every row needs {what}. Fill it in, or delete the row if it holds units, totals or notes."
        cell = table.column(name).iloc[int(empty.argmax())]
        if names and isinstance(cell, str) and cell.strip().lower() in MISSING and _has_words(table, name):
            cure += f" If that is a name among other names, add env.categories={shown(name)}."
        raise table.fault(empty, name, f"{cure} {also}".strip())
    return values


def _has_words(table: Table, name: str) -> bool:
    return bool(parse(table, name).texts)


def _simple(value: Any) -> Value | None:
    if isinstance(value, Real | np.bool_) and abs(float(value)) < np.inf:
        return plain(value)
    return trimmed(value) or None


def _with_numbers(table: Table, cells: Cells) -> list[Value | None]:
    """Text that spells numbers, read with one decimal mark for the whole column."""
    texts = cells.texts
    read = {text: number(text) for text in texts}
    if table.decimal == "," or any("," in text for text in texts):
        comma = {text: number(text, ",") for text in texts}
        if _prefers_comma(table, cells, read, comma):
            read = comma
            table.note("Numbers were read with a decimal comma.")
    words = {text.lower() for text in texts if read[text] is None} - MISSING
    if words <= {"true", "false"}:
        read |= {text: _FLAGS[text.lower()] for text in texts if text.lower() in words}
    known: dict[Any, Value] = {text: value for text, value in read.items() if value is not None}
    return [known.get(value, value) for value in cells.values or ()]


def _prefers_comma(table: Table, cells: Cells, point: dict[str, Any], comma: dict[str, Any]) -> bool:
    if point == comma or table.decimal == ".":
        return False
    lead = sum(point[text] is None for text in point) - sum(comma[text] is None for text in comma)
    if lead or table.decimal:
        return lead >= 0
    torn = [isinstance(value, str) and point[value] != comma[value] for value in cells.values or ()]
    raise table.fault(
        cells.where(torn),
        cells.name,
        "A comma there could mark decimals or thousands. "
        "Save the numbers with a decimal point and no commas.",
    )


def _without_markers(
    table: Table, name: str, values: list[Value | None], literal: bool
) -> list[Value | None]:
    words = {value.lower() for value in values if isinstance(value, str)}
    markers = MISSING | MISSING_AMONG_NUMBERS
    if not (words <= markers and any(isinstance(value, int | float) for value in values)):
        markers = frozenset() if literal else MISSING
    if found := sorted({value for value in values if isinstance(value, str) and value.lower() in markers}):
        table.note(f"In {shown(name)}, {listing(found)} was taken as missing.")
    return [None if value in found else value for value in values]


def _percentage(text: str) -> float | str:
    share = number(text[:-1].strip().replace(",", ".")) if text.endswith("%") else None
    return text if share is None else share / 100


def _text_rows(cells: Cells) -> np.ndarray:
    return cells.where([isinstance(value, str) for value in cells.values or ()])
