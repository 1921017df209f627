"""The files of Stata, SAS and SPSS. Cells keep their codes, and the value labels go beside them."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.formats.packages import optional
from torchope.logs.limits import check_size
from torchope.logs.spelling import shown, trimmed
from torchope.logs.table import Table

_READERS = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
SUFFIXES = (".dta", *_READERS)

Labels = dict[str, Mapping[Any, Any]]


def read_statistical(path: Path) -> Table:
    if path.suffix.lower() not in SUFFIXES:
        raise TorchopeError(f"{path.name} is compressed. Unpack it first.")
    if path.suffix.lower() == ".xpt" and path.stat().st_size % 80:
        # The format keeps no count of its rows, so only this shows that some are lost.
        raise ValueError("its length is no multiple of 80 bytes")
    notes: list[str] = []
    frame, labels = _stata(path) if path.suffix.lower() == ".dta" else _sas_or_spss(path, notes)
    frame.index = pd.RangeIndex(1, len(frame) + 1)  # as these programs count
    table = Table(frame, path.name, numbered=True, notes=notes)
    for name, texts in labels.items():
        table.labels[trimmed(name)] = {code: trimmed(text) for code, text in texts.items() if trimmed(text)}
    return table


def _stata(path: Path) -> tuple[pd.DataFrame, Labels]:
    with pd.read_stata(path, iterator=True, convert_categoricals=False) as reader:
        names = list(reader.variable_labels())
        # Only private fields give each column's format and set of labels. pandas' own use of the labels
        # loses the codes, and fails if two share one.
        check_size(path.name, reader._nobs, len(names))
        formats, sets = list(reader._fmtlist), list(reader._lbllist)
        frame, labels = reader.read(), reader.value_labels()
    for name, form in zip(names, formats, strict=True):
        if form.startswith("%ty") and frame[name].dtype.kind == "M":  # a year is a plain number
            frame[name] = frame[name].dt.year
    return frame, {name: labels[held] for name, held in zip(names, sets, strict=True) if held in labels}


def _sas_or_spss(path: Path, notes: list[str]) -> tuple[pd.DataFrame, Labels]:
    library = optional("pyreadstat", "the files of SAS and SPSS")
    read = getattr(library, _READERS[path.suffix.lower()])
    about = read(path, metadataonly=True)[1]
    check_size(path.name, about.number_rows or 0, about.number_columns)
    # Values that the file declares missing, and SAS's .A to .Z, come as empty cells.
    frame, about = read(path, dates_as_pandas_datetime=True)
    if path.suffix.lower() not in (".sas7bdat", ".xpt") or not (catalogue := _catalogue(path)):
        return frame, about.variable_value_labels
    notes.append(f"Value labels come from {shown(catalogue.name)}.")
    sets = {name.upper(): texts for name, texts in library.read_sas7bcat(catalogue)[1].value_labels.items()}
    # A format's name never ends in a digit, so those are its width.
    used = {
        name: re.sub(r"[\d.]+$", "", form or "").upper()
        for name, form in about.original_variable_types.items()
    }
    return frame, {name: sets[form] for name, form in used.items() if form in sets}


def _catalogue(path: Path) -> Path | None:
    """The one named as the data are, or by SAS's default, or the only one in the folder."""
    found = {file.stem.lower(): file for file in path.parent.iterdir() if file.suffix.lower() == ".sas7bcat"}
    only = next(iter(found.values())) if len(found) == 1 else None
    return found.get(path.stem.lower(), found.get("formats", only))
