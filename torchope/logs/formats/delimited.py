"""CSV and its relatives: find the separator, the header and the decimal mark, then let pandas parse."""

import csv
import re
import warnings
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.formats.decoding import open_text, survey
from torchope.logs.formulas import unescaped, with_text
from torchope.logs.limits import check_size
from torchope.logs.spelling import number
from torchope.logs.table import HEADER_SEARCH, Known, Table, find_header, header_score, note_title, positional

SEPARATORS = ",;\t|"
SPACES = " "
SAMPLE = 300


@dataclass(frozen=True)
class Layout:
    separator: str
    above: int  # lines above the header
    skipped: int  # lines down to the header's end
    names: list[str]
    width: int
    decimal: str | None

    @property
    def headless(self) -> bool:
        return self.skipped == self.above

    @property
    def first(self) -> int:
        """The number of the first row of data."""
        return self.above + 2 - self.headless


def read_delimited(path: Path, known: Known) -> Table:
    encoding, lines, notes = survey(path)
    with open_text(path, encoding) as stream:
        head = list(islice(stream, SAMPLE))
    if not "".join(head).strip():
        raise TorchopeError(f"{path.name} is empty. Check the export that made it.")
    layout = _layout(head, known)
    check_size(path.name, lines - layout.skipped, layout.width)
    frame = _parse(path, encoding, layout)
    # An empty cell turns whole numbers into floats, which cannot tell long identifiers apart.
    if long := [
        place for place, cells in frame.items() if cells.dtype == float and cells.abs().max() > 2**53
    ]:
        frame = _parse(path, encoding, layout, dtype=dict.fromkeys(long, object))
    frame = with_text(frame, unescaped)
    frame.index = pd.RangeIndex(layout.first, layout.first + len(frame))
    surplus = frame.iloc[:, len(layout.names) :].notna().any(axis=1)
    if surplus.any():
        raise _too_wide(path, surplus.idxmax())
    frame.columns = pd.Index(layout.names + [""] * (layout.width - len(layout.names)), dtype=object)
    table = Table(
        frame, path.name, numbered=True, decimal=layout.decimal, notes=notes, headless=layout.headless
    )
    note_title(table, head[: layout.above])
    if layout.decimal == ",":
        table.note("Numbers were read with a decimal comma.")
    elif layout.separator == ";" and not layout.decimal and re.search(r"\d\.\d{3}\b", "".join(head)):
        table.note("A point, as in 1.234, was read as a decimal point, not as a mark of thousands.")
    return table


def _layout(head: list[str], known: Known) -> Layout:
    def merit(mark: str) -> tuple[int, bool, int]:
        # Titles and cells hold spaces too, so any other mark that does as well is preferred.
        return max(
            (
                score if (score := header_score(record, known)) > 1 else 0,
                mark != SPACES and len(record) > 1,
                len(record),
            )
            for record in records[mark]
        )

    bare = [_uncommented(line, known) for line in head]
    marks = SEPARATORS + SPACES
    records = {mark: [_split([line], mark)[0] for line in bare[:HEADER_SEARCH]] for mark in marks}
    separator = max(marks, key=merit)
    above, named = find_header(records[separator], known)
    names, lines = _split(bare[above:], separator) if named else ([], 0)
    rest = head[above + lines :]
    if named and bare[above] != head[above] and rest:
        # numpy.savetxt writes a header as it is given, whatever separates the numbers.
        fitting = (mark for mark in separator + marks if len(_split(rest[:1], mark)[0]) == len(names))
        separator = next(fitting, separator)
    body = [_split([line], separator)[0] for line in rest]
    width = max(len(record) for record in [names, *body])
    return Layout(
        separator,
        above,
        above + lines,
        names if named else positional(width),
        width,
        _decimal_mark(body, separator),
    )


def _uncommented(line: str, known: Known) -> str:
    """Without the # that NumPy puts before a header, unless that is a name or a part of one."""
    if not (found := re.match(r"# *(?=[^\s,;|#])", line)) or known(re.split("[,;\t|\n]", line)[0]):
        return line
    return line[found.end() :]


def _split(lines: list[str], separator: str) -> tuple[list[str], int]:
    """The first record, and how many lines it takes."""
    text = (line.strip() + "\n" for line in lines) if separator == SPACES else lines
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
    try:
        return list(map(unescaped, next(reader))), reader.line_num
    except csv.Error:  # a cell too long to be a name
        return [""], 1


def _decimal_mark(body: list[list[str]], separator: str) -> str | None:
    """The mark that some cell must be read with, unless another cell needs the other."""
    cells = {cell.strip() for record in body for cell in record[:100]}
    readings = {(number(cell, ".") is not None, number(cell, ",") is not None) for cell in cells}
    point, comma = (True, False) in readings, (False, True) in readings
    if separator == ",":
        return "." if point else None
    return None if point == comma else "." if point else ","


def _parse(path: Path, encoding: str, layout: Layout, **options: Any) -> pd.DataFrame:
    with open_text(path, encoding) as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        warnings.simplefilter("error", pd.errors.ParserWarning)
        for _ in range(layout.skipped):
            stream.readline()
        try:
            return pd.read_csv(
                stream,
                sep=r"\s+" if layout.separator == SPACES else layout.separator,
                decimal=layout.decimal or ".",
                header=None,
                names=range(layout.width),
                index_col=False,
                skipinitialspace=True,
                skip_blank_lines=False,  # so that rows keep their numbers
                keep_default_na=False,  # "None" may well be an action
                na_values=[""],
                **options,
            )
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            raise _explained(path, layout, str(error)) from None


def _explained(path: Path, layout: Layout, message: str) -> TorchopeError:
    if found := re.search(r"fields in line (\d+)", message):
        return _too_wide(path, layout.first - 1 + int(found[1]))
    if found := re.search(r"inside string starting at row (\d+)", message):
        return TorchopeError(
            f"A quotation mark in row {layout.first + int(found[1])} of {path.name} is never closed. "
            "Close or delete it."
        )
    return TorchopeError(f"{path.name} is not a table ({message.strip()}). Export it again as CSV.")


def _too_wide(path: Path, row: int) -> TorchopeError:
    return TorchopeError(
        f"Row {row} of {path.name} has more cells than the header has names. Name every column, and put "
        "quotation marks round cells that hold the separator, such as numbers with a decimal comma."
    )
