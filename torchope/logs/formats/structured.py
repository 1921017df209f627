"""Parquet, Excel and JSON Lines."""

import json
import warnings
from collections.abc import Iterator
from importlib import import_module
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.formats.decoding import open_text, survey
from torchope.logs.limits import check_size
from torchope.logs.spelling import listing, shown
from torchope.logs.table import HEADER_SEARCH, Known, Table, find_header, header_score, note_title

RECORDS_AT_ONCE = 50_000


def optional(module: str, package: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise missing_package(package, purpose) from None


def missing_package(package: str, purpose: str) -> TorchopeError:
    return TorchopeError(f"Reading {purpose} needs another package. Install it: pip install {package}")


def read_parquet(path: Path) -> pd.DataFrame:
    """A file, or a folder of parts."""
    data = optional("pyarrow.dataset", "pyarrow", "Parquet").dataset(path, partitioning="hive")
    check_size(path.name, data.count_rows(), len(data.schema))
    return data.to_table().to_pandas(split_blocks=True, self_destruct=True)


def read_excel(path: Path, known: Known) -> Table:
    openpyxl = optional("openpyxl", "openpyxl", "Excel files")
    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and other things that hold no data
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheet = _best_sheet(book.worksheets, known, path.name)
        records = list(sheet.iter_rows(values_only=True))
    if not records:
        raise TorchopeError(f"{path.name} is empty. Check the export that made it.")
    above = find_header(records[:HEADER_SEARCH], known)
    width = max(map(len, records))
    check_size(path.name, len(records), width)
    padded = [(*record, *[None] * (width - len(record))) for record in records[above:]]
    cells = pd.DataFrame(padded, index=range(above + 1, len(records) + 1), dtype=object)
    frame = cells.iloc[1:].infer_objects().set_axis(pd.Index(cells.iloc[0], dtype=object), axis=1)
    table = Table(frame, path.name, numbered=True)
    note_title(table, [" ".join(str(cell) for cell in row if cell is not None) for row in records[:above]])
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


def read_json(path: Path) -> Table:
    """One object a line, or one array of objects. A nested key `state.pulse` becomes `state_pulse`."""
    encoding, lines, notes = survey(path)
    parts = []
    with open_text(path, encoding) as stream:
        records = _records(stream, path.name)
        while batch := dict(islice(records, RECORDS_AT_ONCE)):
            flat = [dict(_flattened(record)) for record in batch.values()]
            check_size(path.name, lines, len({key for record in flat for key in record}))
            parts.append(pd.DataFrame(flat, index=list(batch)))
    return Table(pd.concat(parts) if parts else pd.DataFrame(), path.name, numbered=True, notes=notes)


def _records(stream: IO[str], source: str) -> Iterator[tuple[int, dict[str, Any]]]:
    lines = ((number, line) for number, line in enumerate(stream, 1) if line.strip())
    if (first := next(lines, None)) is None:
        return
    records: Iterator[tuple[int, Any]]
    if first[1].lstrip().startswith("["):
        records = enumerate(_loaded(first[1] + stream.read(), first[0], source), 1)
    else:
        records = ((number, _loaded(line.rstrip(), number, source)) for number, line in chain([first], lines))
    for number, record in records:
        if not isinstance(record, dict):
            raise TorchopeError(f"Row {number} of {source} is not a JSON object. Write one object a step.")
        yield number, record


def _loaded(text: str, line: int, source: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise TorchopeError(
            f"Line {line + error.lineno - 1} of {source} is not valid JSON ({error.msg}). "
            "Write one whole object on each line."
        ) from None


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}_")
        else:
            yield prefix + key, value
