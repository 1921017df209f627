"""States in the user's terms, for code that reads them by name or by position."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchope.logs.rows import Column, Rows
from torchope.logs.spelling import listing, shown

View = Callable[[np.ndarray], Any]
# The name of a frame's index. An answer that still has it can be put back in order.
INDEX = "torchope_row"
MOMENT = "torchope_moment"  # a last column, by which what a policy reads beyond the state is looked up


def as_floats(rows: Rows) -> View:
    """Arrays with numbers as logged, and text as its sorted position."""
    numeric = {
        place: np.array(column.categories, dtype=np.float64)
        for place, column in enumerate(rows.own_columns)
        if column.categories and not holds_text(column)
    }

    def view(points: np.ndarray) -> np.ndarray:
        states = points.copy()
        for place, values in numeric.items():
            states[:, place] = values[points[:, place].astype(np.int64)]
        return states

    return view


def as_frame(rows: Rows) -> View:
    """Data frames with the logs' own names and values."""
    import pandas as pd

    own = [
        np.array(column.categories or (), dtype=object if holds_text(column) else None)
        for column in rows.own_columns
    ]

    def view(points: np.ndarray) -> pd.DataFrame:
        columns = {
            column.name: codes if column.categories is None else values[codes.astype(np.int64)]
            for column, values, codes in zip(rows.own_columns, own, points.T, strict=True)
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(len(points), name=INDEX))

    return view


def holds_text(column: Column) -> bool:
    return any(isinstance(value, str) for value in column.categories or ())


def coding(column: Column) -> str:
    return listing([f"{shown(value, 24)} = {code}" for code, value in enumerate(column.categories or ())], 6)


def coded_text(name: str, rows: Rows) -> tuple[str, ...]:
    """The caution for a policy that is given `as_floats`, if that hides any text from it."""
    coded = [f"{shown(column.name)} ({coding(column)})" for column in rows.own_columns if holds_text(column)]
    if not coded:
        return ()
    return (
        f"The policy {name} was given numbers in place of the text in {'; '.join(coded[:3])}"
        f"{' and more columns' * (len(coded) > 3)}. If it expects the text or other numbers, this is the "
        "value of another policy. A function whose first parameter is annotated pandas.DataFrame gets the "
        "text itself.",
    )


def reordered(name: str, rows: Rows) -> tuple[str, ...]:
    """The caution for a policy that reads by position, if the user listed the columns in another order."""
    if not rows.listed_order:
        return ()
    return (
        f"The policy {name} reads the state columns by position, and they are in the file's order "
        f"({listing([column.name for column in rows.state_columns], 30)}), not as they were listed "
        f"({listing(rows.listed_order, 30)}). If it expects the file's order, list them so. Otherwise use a "
        "function whose first parameter is annotated pandas.DataFrame, and read them by name.",
    )
