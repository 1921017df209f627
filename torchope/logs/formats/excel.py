"""Excel workbooks: the sheet with the logs, as it shows on the screen."""

import re
import warnings
import zipfile
from collections import defaultdict
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import iterparse

import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.formats.packages import optional
from torchope.logs.limits import check_size, check_unpacked
from torchope.logs.spelling import counted, listing, shown, trimmed
from torchope.logs.table import (
    HEADER_SEARCH,
    Known,
    Table,
    find_header,
    header_score,
    label,
    note_title,
    positional,
)

# The rows that hold something, by their number.
Grid = dict[int, list[Any]]
# The first column and row, then the last, counting from 1.
Area = tuple[int, int, int, int]
_CALCULATE = "Open the file in Excel or LibreOffice and save it, or paste the values over the formulas"


def read_excel(path: Path, known: Known) -> Table:
    openpyxl = optional("openpyxl", "Excel files")
    with zipfile.ZipFile(path) as archive:
        check_unpacked(path, sum(entry.file_size for entry in archive.infolist()))
        settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and other things that hold no data
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheet = _best_sheet(book.worksheets, known, path.name)
        grid = _grid(sheet, path.name)
        merged, formulas = _markup(sheet, bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings)))
    if not grid:
        raise TorchopeError(f"{path.name} is empty. Check the export that made it.")
    table = _table(grid, merged, formulas, known, path.name)
    if others := [other.title for other in book.worksheets if other is not sheet]:
        table.note(f"Read the sheet {shown(sheet.title)}, and not {listing(others)}.")
    return table


def _best_sheet(sheets: list[Any], known: Known, source: str) -> Any:
    scores = []
    for sheet in sheets:
        sheet.reset_dimensions()  # the size that a file declares is often wrong
        head = islice(sheet.iter_rows(values_only=True), HEADER_SEARCH)
        scores.append(max((header_score(record, known) for record in head), default=-1))
    best = [sheet for sheet, score in zip(sheets, scores, strict=True) if score == max(scores)]
    if len(best) > 1 and max(scores) >= 2:
        raise TorchopeError(
            f"{source} has such a table on several sheets: {listing([sheet.title for sheet in best])}. "
            "Put all the rows on one sheet, or save the one you mean as its own file."
        )
    return best[0]


def _grid(sheet: Any, source: str) -> Grid:
    """Cells that have only a style are left out, however far away they are."""
    grid: Grid = {}
    for number, record in enumerate(sheet.iter_rows(values_only=True), 1):
        if filled := [place for place, cell in enumerate(record, 1) if cell is not None]:
            grid[number] = list(record[: filled[-1]])
            if len(grid) % 1000 == 0:
                check_size(source, len(grid), filled[-1])
    return grid


def _markup(sheet: Any, recalculated: bool) -> tuple[list[Area], list[tuple[int, int]]]:
    """The merged areas, and the row and column of each formula that was never calculated.

    openpyxl tells of neither while it streams. A writer that cannot calculate leaves the value out, or
    writes 0 for every formula and asks that the workbook be `recalculated` when it is opened.
    """
    places = optional("openpyxl.utils.cell", "Excel files")
    merged = []
    formulas: dict[str, list[tuple[int, int]]] = defaultdict(list)
    row = 0
    with sheet._get_source() as stream:
        for _, element in iterparse(stream):
            if element.tag.endswith("}mergeCell"):
                merged.append(places.range_boundaries(element.get("ref")))
            elif element.tag.endswith("}row"):
                row, column = int(element.get("r", row + 1)), 0
                space = element.tag.removesuffix("row")
                for cell in element if element.find(f"*/{space}f") is not None else ():
                    column = places.coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
                    if cell.find(f"{space}f") is not None:
                        value = cell.findtext(f"{space}v")
                        lacking = not value and cell.get("t") not in ("str", "inlineStr")
                        formulas["lacking" if lacking else "zero" if value == "0" else "kept"] += [
                            (row, column)
                        ]
                element.clear()
    return merged, formulas["lacking"] + formulas["zero"] * (recalculated and not formulas["kept"])


def _table(
    grid: Grid, merged: list[Area], formulas: list[tuple[int, int]], known: Known, source: str
) -> Table:
    numbers = list(grid)
    above, named = find_header([grid[number] for number in numbers[:HEADER_SEARCH]], known)
    lowest, cells = numbers[above], [cell for cell in grid[numbers[above]] if cell is not None]
    # Names that repeat are told apart by merged headings above them, such as the visits.
    if named and len(set(cells)) < len(cells) and lowest - 1 in grid:
        above -= any(first == last == lowest - 1 for _, first, _, last in merged)
    top = numbers[above]
    title = [" ".join(str(cell) for cell in grid[number] if cell is not None) for number in numbers[:above]]
    width = max(len(grid[number]) for number in numbers[above:])
    width = max([width, *(column for row, column in formulas if row >= top)])
    check_size(source, len(grid), width)
    for number in numbers:
        grid[number] = (grid[number] + [None] * width)[:width]
    # A header has several rows if some of its names are merged down over them.
    bottom = (
        max([lowest, *(last for _, first, _, last in merged if first <= top < last)]) if named else top - 1
    )
    # A lone name that is merged sideways names only its first column.
    copied = _unmerge(grid, [area for area in merged if bottom > top or not area[1] == area[3] == top])
    names = positional(width)
    if named:
        levels = zip(*(grid[number] for number in numbers if top <= number <= bottom), strict=True)
        names = ["_".join(dict.fromkeys(trimmed(part) for part in own if part is not None)) for own in levels]
    body = [number for number in numbers if number > bottom]
    frame = pd.DataFrame([grid[number] for number in body], body, range(width), dtype=object).infer_objects()
    table = Table(frame.set_axis(pd.Index(names, dtype=object), axis=1), source, True, headless=not named)
    note_title(table, title)
    if blank := (body[-1] - bottom - len(body) if body else 0):
        table.note(f"Skipped {counted(blank, 'empty row')}.")
    for row, column in formulas:
        fault = f"row {row} holds a formula that was never calculated. {_CALCULATE}"
        if top <= row <= bottom:
            raise TorchopeError(f"In the header of {source}, {fault}.")
        if row > bottom:
            table.unusable.setdefault(label(names[column - 1], column), fault)
    if copied := {(row, column) for row, column in copied if row > bottom}:
        for row, column in copied:
            if grid[row][column]:
                table.merged.setdefault(label(names[column], column + 1), set()).add(row)
        filled = [label(names[column], column + 1) for column in sorted({column for _, column in copied})]
        table.note(f"A merged cell holds for each cell that it covers, in {listing(filled)}.")
    return table


def _unmerge(grid: Grid, merged: list[Area]) -> set[tuple[int, int]]:
    """Copy each area's value over it, and return the number of the row and the place of each copy."""
    copied, end = set(), max(grid)
    for left, first, right, last in merged:
        if left > len(grid.get(first, ())) or (value := grid[first][left - 1]) is None:
            continue
        for row in filter(grid.__contains__, range(first, min(last, end) + 1)):
            for place in range(left - 1, min(right, len(grid[row]))):
                if grid[row][place] is None:
                    grid[row][place] = value
                    copied.add((row, place))
    return copied
