"""A result document's tables as data frames, with one row for each estimate."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from torchope.base.errors import TorchopeError
from torchope.results import parts, wording
from torchope.results.document import Document

if TYPE_CHECKING:
    import pandas as pd

_FIGURES = ["estimate", "low", "high"]
_COLUMNS = {
    "policies": ["policy", *_FIGURES, "standard_error", "ruled_out", "warnings"],
    "differences": ["first", "second", *_FIGURES, "distinguishable", "ratio", "ratio_low", "ratio_high"],
    # A difference names its second policy in `minus`.
    "curves": ["policy", "minus", "step", *_FIGURES, "band_low", "band_high"],
    "groups": ["policy", "minus", "group", *_FIGURES],
}


def frame(document: Document, table: str) -> pd.DataFrame:
    # Slow to load, and the command's results never need it.
    import pandas as pd

    if table not in _COLUMNS:
        raise TorchopeError(f"There is no table {table!r}. Choose one of: {', '.join(_COLUMNS)}.")
    rows = {"policies": _policies, "differences": _differences, "curves": _curves, "groups": _groups}[table](
        document
    )
    return pd.DataFrame(list(rows), columns=_COLUMNS[table])


def _policies(document: Document) -> Iterator[Document]:
    for policy in document["policies"]:
        codes = ", ".join(dict.fromkeys(warning["code"] for warning in policy.get("warnings", ())))
        yield policy | _ends(policy["interval"]) | {"policy": policy["name"], "warnings": codes}


def _differences(document: Document) -> Iterator[Document]:
    for pair in wording.differences(document):
        row: Document = pair | _ends(pair["interval"]) | {"distinguishable": wording.distinguishable(pair)}
        row["ratio"] = math.nan
        if ratio := pair.get("ratio"):
            row |= {"ratio": ratio["estimate"]} | _ends(ratio["interval"], "ratio_")
        yield row


def _curves(document: Document) -> Iterator[Document]:
    return (point | _ends(point["band"], "band_") for point in _parts(document, "curve"))


def _groups(document: Document) -> Iterator[Document]:
    return (group | {"group": group["name"]} for group in _parts(document, "groups"))


def _parts(document: Document, field: str) -> Iterator[Document]:
    for entry in parts.series(document, field) + parts.gains(document, field):
        names = {"policy": entry.get("first", entry["name"]), "minus": entry.get("second", "")}
        yield from (part | names | _ends(part["interval"]) for part in entry[field])


def _ends(interval: list[float | None], prefix: str = "") -> Document:
    low, high = interval
    return {
        f"{prefix}low": -math.inf if low is None else low,
        f"{prefix}high": math.inf if high is None else high,
    }
