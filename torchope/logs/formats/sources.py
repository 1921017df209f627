"""Tell the kinds of source apart, and make a table of each."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.base.paths import expanded
from torchope.logs.formats.delimited import read_delimited
from torchope.logs.formats.episodes import minari_folder, open_minari, read_episodes
from torchope.logs.formats.structured import read_excel, read_json, read_parquet
from torchope.logs.spelling import listing, shown
from torchope.logs.table import Known, Table, spread, tidy

_UNREAD = {
    **dict.fromkeys([".xls", ".xlsb", ".ods", ".numbers"], "Save it as .xlsx or CSV."),
    **dict.fromkeys([".pkl", ".pickle", ".pt", ".ckpt"], "Opening one can run code. Save the table as CSV."),
    **dict.fromkeys([".zip", ".bz2", ".xz", ".zst", ".7z", ".tar"], "Unpack it first, or use gzip."),
}


def load(source: Any, known: Known) -> Table:
    if not isinstance(source, str | os.PathLike):
        return tidy(_from_memory(source))
    path = expanded(source)
    with opening(path):
        return tidy(_from_folder(path) if path.is_dir() else _from_file(path, known))


@contextmanager
def opening(path: Path) -> Iterator[None]:
    """Whatever a format's library raises on a bad file becomes one plain message."""
    if not os.path.exists(path):
        raise TorchopeError(f"There is no file {path}. Check the path.")
    try:
        yield
    except TorchopeError:
        raise
    except MemoryError:
        raise TorchopeError(f"{path.name} does not fit in memory. Keep fewer rows or columns.") from None
    except PermissionError:
        raise TorchopeError(
            f"You may not read {path}. Close it elsewhere, or change its permissions."
        ) from None
    except Exception as error:
        raise TorchopeError(
            f"Cannot read {path} ({shown(error, 150) or type(error).__name__}). It is damaged, or is not "
            "what its extension says. Export it again."
        ) from None


def _from_file(path: Path, known: Known) -> Table:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if not path.is_file():
        raise TorchopeError(f"{path} is a pipe or a device, which cannot be read twice. Save it as a file.")
    if suffix in _UNREAD:
        raise TorchopeError(
            f"{path.name} is a {suffix} file, which torchope does not read. {_UNREAD[suffix]}"
        )
    if suffix in (".parquet", ".pq"):
        return _from_frame(read_parquet(path), path.name)
    if suffix in (".xlsx", ".xlsm"):
        return read_excel(path, known)
    if suffix in (".jsonl", ".ndjson", ".json"):
        return read_json(path)
    if suffix in (".npy", ".npz"):
        return _from_arrays(read_numpy(path), path.name)
    return read_delimited(path, known)


def read_numpy(path: Path) -> Any:
    try:
        with path.open("rb") as stream:
            loaded = np.load(stream, allow_pickle=False)
            return loaded if isinstance(loaded, np.ndarray) else dict(loaded)
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise TorchopeError(
            f"{path.name} holds Python objects, and loading those can run code. "
            "Save arrays of numbers or text, as with array.astype(str)."
        ) from None


def _from_folder(path: Path) -> Table:
    if folder := minari_folder(path):
        return read_episodes(open_minari(folder), path.resolve().name)
    if path.suffix.lower() == ".parquet":
        return _from_frame(read_parquet(path), path.name)
    raise TorchopeError(f"{path} is a folder, and not a Minari data set. Name a file in it.")


def _from_memory(source: Any) -> Table:
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, "the data frame")
    if hasattr(source, "iterate_episodes"):
        return read_episodes(source, "the Minari data set")
    if type(source).__module__.startswith("polars") and hasattr(source, "lazy"):
        columns = source.lazy().collect().get_columns()
        return _from_arrays({column.name: column.to_numpy() for column in columns}, "the data frame")
    if isinstance(source, list) and source and all(isinstance(record, dict) for record in source):
        return _from_frame(pd.DataFrame(source), "the records")
    if isinstance(source, Mapping | np.ndarray):
        return _from_arrays(source, "the arrays")
    raise TorchopeError(
        f"Cannot read a table from a {type(source).__name__}. "
        "Give a path, a pandas or polars frame, or a dictionary of arrays."
    )


def _from_frame(frame: pd.DataFrame, source: str) -> Table:
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    return Table(frame, source)


def _from_arrays(arrays: Any, source: str) -> Table:
    if isinstance(arrays, np.ndarray):
        if not arrays.dtype.names:
            raise TorchopeError(
                f"The columns of {source} have no names. Give a structured array, or named arrays as in "
                "numpy.savez(path, state=..., action=..., reward=...)."
            )
        arrays = {name: arrays[name] for name in arrays.dtype.names}
    names, columns = [], []
    for name, values in arrays.items():
        for own, column in spread(str(name), _as_array(values), source).items():
            names.append(own)
            columns.append(column)
    if len({len(column) for column in columns}) > 1:
        sizes = [f"{name} {len(column):,}" for name, column in zip(names, columns, strict=True)]
        raise TorchopeError(
            f"The lengths in {source} differ: {listing(sizes, 12)}. Give each one entry a step."
        )
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    return Table(frame.set_axis(pd.Index(names, dtype=object), axis=1), source)


def _as_array(values: Any) -> np.ndarray:
    if hasattr(values, "detach"):
        values = values.detach().cpu()
    if isinstance(values, list | tuple):
        # NumPy would turn a mixed list into text, and fail on a ragged one.
        values = pd.Series(values, dtype=None if values else float)
    array = np.atleast_1d(np.asarray(values))
    if array.dtype.kind == "S":
        array = array.astype(object)
    if np.ma.is_masked(values):
        array = np.where(np.ma.getmaskarray(values), np.array(None), array)
    return array.astype(array.dtype.newbyteorder("="), copy=False)
