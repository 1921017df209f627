"""Columns as measurements or as categories."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchope.logs.columns.cells import NOT_A_NUMBER, Cells, numbers, parse
from torchope.logs.rows import Column
from torchope.logs.spelling import Value, listing, plain, shown, value_key
from torchope.logs.table import Table

CATEGORY, MEASUREMENT = "category", "measurement"
# A number with something round it, such as "12.5 kg" or "(0.40)".
_DRESSED = re.compile(r"\W*\d+\.\d+\D*")
_DRESSED_WITH_COMMA = re.compile(r"\W*\d+,\d+\D*")
_FRACTION = re.compile(r"\d[.,]\d")
FEW_NAMES = 20
SLOW_TO_PARSE = 10_000

# Called with the number of distinct values, before any work is spent on each of them.
Limit = Callable[[int], None]


def encode(
    table: Table, names: Sequence[str], kind: str | None, limit: Limit
) -> tuple[Column, list[np.ndarray]]:
    """Columns that share one meaning, as float64 with NaN where empty. Categories become positions."""
    if kind != MEASUREMENT and not any(
        _FRACTION.search(str(cell)) for cell in table.column(names[0]).head(99)
    ):
        count_early(table, names[0], limit)
    parts = [parse(table, name, literal=kind == CATEGORY) for name in names]
    if kind == MEASUREMENT or (kind is None and _measured(table, parts)):
        cure = f"{NOT_A_NUMBER} If the column holds names, add env.categories={shown(names[0])}."
        return Column(names[0]), [numbers(table, cells, cure) for cells in parts]
    return categorise(table, parts, limit)


def is_amount(table: Table, name: str) -> bool:
    """Whether a column holds numbers, by its first cells. A few words among many are mistakes."""
    if table.column(name).dtype.kind in "biuf":
        return True
    first = replace(table.aside(), frame=table.frame[[name]].head(SLOW_TO_PARSE // 10))
    cells = parse(first, name)
    return cells.values is None or len(cells.texts) <= len(cells.values) // FEW_NAMES


def count_early(table: Table, name: str, limit: Limit) -> None:
    """Text is parsed value by value, so a column of identifiers is refused before that."""
    column = table.column(name)
    with suppress(TypeError):  # cells that hold lists, which `parse` reports
        if column.dtype.kind in "OM" and (count := column.nunique()) > SLOW_TO_PARSE:
            limit(count)


def categorise(
    table: Table, parts: Sequence[Cells], limit: Limit, key: Callable[[Any], Value] = value_key
) -> tuple[Column, list[np.ndarray]]:
    """Values with the same key are one category, under its commonest spelling. Numbers sort first."""
    listed = [distinct(table, cells, limit) for cells in parts]
    uses: Counter[Value] = Counter()
    for codes, values in listed:
        for value, count in zip(values, np.bincount(codes + 1, minlength=len(values) + 1)[1:], strict=True):
            if value is not None:
                uses[value] += count
    commonest: dict[Value, Value] = {}
    ranked = sorted(uses, key=lambda value: (-uses[value], str(value)))
    spelling = {value: commonest.setdefault(key(value), value) for value in ranked}
    limit(len(commonest))
    categories = sorted(commonest.values(), key=lambda value: (isinstance(value, str), value))
    _note_spellings(table, parts[0].name, spelling, categories)
    place = {value: position for position, value in enumerate(categories)}
    encoded = [
        np.array([*(np.nan if value is None else place[spelling[value]] for value in values), np.nan])[codes]
        for codes, values in listed
    ]
    return Column(parts[0].name, tuple(categories)), encoded


def distinct(table: Table, cells: Cells, limit: Limit) -> tuple[np.ndarray, list[Any]]:
    """Each row's position in a list of values, with -1 where it is empty."""
    if cells.values is not None:
        return cells.array, cells.values
    codes, found = pd.factorize(cells.array)
    limit(len(found))
    if found.dtype.kind != "f":
        return codes, [int(value) for value in found.tolist()]
    if (vague := np.abs(cells.array) > np.float64(2**53)).any():
        raise table.fault(vague, cells.name, "A number so long has lost its last digits. Save it as text.")
    # By way of text, so that a float32 0.1 is named 0.1.
    return codes, [plain(value if value.is_integer() else float(str(value))) for value in found]


def combinations(
    parts: Sequence[np.ndarray], columns: Sequence[Column], limit: Callable[[int, int], None]
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of several categories in sorted order, and each row's position among them.

    `limit` is called with the number of columns so far, and that of their combinations.
    """
    index = np.zeros(len(parts[0]), dtype=np.int64)
    for count, (values, column) in enumerate(zip(parts, columns, strict=True), 1):
        index, found = pd.factorize(index * len(column.categories or ()) + values.astype(np.int64), sort=True)
        limit(count, len(found))
    example = np.empty(index.max() + 1, dtype=np.int64)
    example[index] = np.arange(len(index))
    return np.stack([values[example] for values in parts], axis=1), index


def _measured(table: Table, parts: Sequence[Cells]) -> bool:
    """Fractions make a measurement. A few words among them are then mistakes, not categories."""
    texts = {text for cells in parts for text in cells.texts}
    if not texts:
        return any(cells.fractional() for cells in parts)
    dressed = sum(
        map(bool, map((_DRESSED_WITH_COMMA if table.decimal == "," else _DRESSED).fullmatch, texts))
    )
    fractions = {value for cells in parts for value in cells.values or () if isinstance(value, float)}
    plain_fractions = any(cells.values is None and cells.fractional() for cells in parts)
    return plain_fractions or len(fractions) >= len(texts) or dressed + len(fractions) > FEW_NAMES


def _note_spellings(table: Table, name: str, spelling: dict[Value, Value], categories: list[Value]) -> None:
    if merged := [
        f"{shown(other, 18)} = {shown(own, 18)}" for other, own in spelling.items() if other != own
    ]:
        table.note(f"In {shown(name)}, these were taken as the same: {listing(merged, 4)}.")
    words = [value for value in categories if isinstance(value, str)]
    if 0 < len(words) < len(categories):
        table.note(f"{shown(name)} mixes numbers with text ({listing(words, 4)}). Each is a category.")
    bare = {word: re.sub(r"[ _]|[.,;:]+$", "", word.casefold()) for word in words}
    uses = Counter(bare.values())
    if alike := [word for word in words if uses[bare[word]] > 1]:
        table.note(f"In {shown(name)}, these look alike but were kept apart: {listing(alike)}")
