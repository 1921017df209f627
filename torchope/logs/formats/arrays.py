"""Frames and named arrays, in memory or in a file."""

from collections import Counter
from collections.abc import Iterator, Mapping
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.limits import check_size
from torchope.logs.spelling import listing, trimmed
from torchope.logs.table import Table, column_of, excess, positional, spread


def from_frame(frame: pd.DataFrame, source: str) -> Table:
    if frame.columns.nlevels > 1:  # as `pivot` leaves them
        names = ["_".join(str(part) for part in name if part != "") for name in frame.columns]
        frame = frame.set_axis(names, axis=1)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    return Table(frame, source)


def from_array(array: np.ndarray, source: str) -> Table:
    if array.dtype.names:
        return from_arrays({name: array[name] for name in array.dtype.names}, source)
    if array.ndim != 2:
        raise TorchopeError(
            f"The columns of {source} have no names. Give a structured array, or named arrays as in "
            "numpy.savez(path, state=..., action=..., reward=...)."
        )
    check_size(source, *array.shape)
    table = from_arrays(dict(zip(positional(array.shape[1]), array.T, strict=True)), source)
    table.headless = True
    return table


def from_arrays(arrays: Mapping[Any, Any], source: str) -> Table:
    """Nested arrays, such as D4RL's infos/qpos, are an aside: their faults matter only if they are used."""
    given, asides = {}, set()
    for key, entry in arrays.items():
        for name, values in leaves(str(key), entry):
            given[name] = values if is_stored(values) else _as_array(values)
            if name != str(key) or "/" in name or not given[name].shape:
                asides.add(name)
    sizes = {name: _length(values) for name, values in given.items()}
    own = {name: size for name, size in sizes.items() if name not in asides}
    if len(set(own.values())) > 1:
        raise TorchopeError(
            f"The lengths in {source} differ: {listing([f'{n} {size:,}' for n, size in own.items()], 12)}. "
            "Give each one entry a step."
        )
    rows = Counter((own or sizes).values()).most_common(1)[0][0] if sizes else 0
    unusable = {name: misfit(sizes[name], rows) for name in asides if sizes[name] != rows}
    return assembled(given, asides, unusable, rows, source)


def assembled(
    arrays: dict[str, Any], asides: set[str], unusable: dict[str, str], rows: int, source: str
) -> Table:
    """Arrays of one length, side by side. Of the `asides`, only those are loaded for which there is room."""
    widths = [width(values) for name, values in arrays.items() if name not in asides]
    check_size(source, rows, max(widths, default=0))
    check_size(source, rows, total := sum(widths))
    for name in sorted(asides - set(unusable), key=lambda name: (width(arrays[name]), name)):
        if fault := excess(width(arrays[name]), rows, total + len(asides)):
            unusable[name] = fault
        else:
            total += width(arrays[name])
    columns = [
        (own, column_of(column))
        for name, values in arrays.items()
        if name not in unusable
        for own, column in spread(name, _as_array(values).reshape(rows, width(values)), source).items()
    ]
    columns += [(name, pd.Series(np.nan, range(rows))) for name in sorted(unusable)]
    frame = pd.DataFrame({place: column for place, (_, column) in enumerate(columns)}, copy=False)
    frame.columns = pd.Index([name for name, _ in columns], dtype=object)
    entries = {trimmed(name) for name, _ in columns if name not in arrays}
    return Table(frame, source, unusable=unusable, entries=entries)


def leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping):
        for key, part in value.items():
            yield from leaves(f"{name}_{key}", part)
    else:
        yield name, value


def is_stored(values: Any) -> bool:
    """Whether it is an array in an HDF5 file, whose shape is known before it is read."""
    return hasattr(values, "read_direct")


def width(values: Any) -> int:
    return prod(values.shape[1:])


def misfit(entries: int, steps: int) -> str:
    return f"its length is {entries:,} where there are {steps:,} steps. Give it one entry a step"


def _length(values: Any) -> int:
    return values.shape[0] if values.shape else 1


def _as_array(values: Any) -> np.ndarray:
    if hasattr(values, "detach"):
        values = values.detach().cpu()
    if isinstance(values, list | tuple):
        # NumPy would turn a mixed list into text, and fail on a ragged one.
        values = column_of(values) if values else np.zeros(0)
    array = np.asarray(values[()] if is_stored(values) else values)
    if array.dtype.kind == "S":
        array = array.astype(object)
    if np.ma.is_masked(values):
        array = np.where(np.ma.getmaskarray(values), np.array(None), array)
    return array.astype(array.dtype.newbyteorder("="), copy=False)
