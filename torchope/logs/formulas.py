"""A spreadsheet runs a CSV cell such as =1+1 as a formula. An apostrophe before it makes it text."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from torchope.logs.spelling import number, trimmed

if TYPE_CHECKING:
    import pandas as pd

_SIGNS = (*"=+-@", *"＝＋－＠")


def as_csv(frame: pd.DataFrame, **options: Any) -> str:
    """Every CSV file is written by this, and the reader takes the apostrophes off again."""
    safe = with_text(frame, _escaped).rename(columns=_escaped)
    return safe.to_csv(index=False, lineterminator="\n", **options)


def unescaped(cell: Any) -> Any:
    return cell[1:] if isinstance(cell, str) and cell.startswith("'") and _is_formula(cell) else cell


def with_text(frame: pd.DataFrame, change: Callable[[Any], Any]) -> pd.DataFrame:
    """The frame with each cell of text changed."""
    frame = frame.copy(deep=False)
    for place, (_, cells) in enumerate(frame.items()):
        if cells.dtype.kind == "O" and any(isinstance(c, str) and change(c) != c for c in cells.unique()):
            frame.isetitem(place, cells.astype(object).map(change))
    return frame


def _escaped(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    # Names are trimmed when read, so no tab or line end need stand before a sign.
    text = trimmed(cell)
    return f"'{text}" if _is_formula(text) else text


def _is_formula(text: str) -> bool:
    """After any apostrophes, so that a name that has one of its own keeps it."""
    bare = text.lstrip("'")
    return bare.startswith(_SIGNS) and number(bare) is None
