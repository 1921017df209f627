"""Tell the kinds of source apart, and make a table of each."""

import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.base.paths import expanded
from torchope.logs.formats.arrays import from_array, from_arrays, from_frame
from torchope.logs.formats.d3rlpy import dumped_episodes, held_episodes
from torchope.logs.formats.delimited import read_delimited
from torchope.logs.formats.episodes import read_episodes
from torchope.logs.formats.excel import read_excel
from torchope.logs.formats.hdf5 import contents, is_hdf5, open_hdf5
from torchope.logs.formats.minari import minari_episodes, minari_folder, read_minari
from torchope.logs.formats.parquet import read_parquet
from torchope.logs.formats.parts import files_in, joined
from torchope.logs.formats.records import read_json
from torchope.logs.formats.rllib import opened
from torchope.logs.formats.statistical import SUFFIXES, read_statistical
from torchope.logs.limits import memory
from torchope.logs.spelling import printable, shown
from torchope.logs.table import Known, Table, frame_of, tidy

_PARQUET = (".parquet", ".pq")
_JSON = (".jsonl", ".ndjson", ".json")
_UNREAD = {
    **dict.fromkeys([".xls", ".xlsb", ".ods", ".numbers"], "Save it as .xlsx or CSV."),
    **dict.fromkeys([".pkl", ".pickle", ".pt", ".ckpt"], "Opening one can run code. Save the table as CSV."),
    ".sas7bcat": "It holds only labels. Name the .sas7bdat file beside it.",
    ".msgpack": "Save the table as Parquet. RLlib's episodes are read from the Parquet files that it writes.",
    **dict.fromkeys([".zip", ".bz2", ".xz", ".zst", ".7z", ".tar"], "Unpack it first, or use gzip."),
}


def load(source: Any, known: Known) -> Table:
    if not isinstance(source, str | os.PathLike):
        return tidy(opened(_from_memory(source)))
    path = expanded(source)
    with opening(path):
        return tidy(opened(_from_folder(path) if path.is_dir() else _from_file(path, known)))


@contextmanager
def opening(path: Path) -> Iterator[None]:
    """Whatever a format's library raises on a bad file becomes one plain message."""
    place = printable(str(path))
    if not os.path.exists(path):
        raise TorchopeError(f"There is no file {place}. Check the path.")
    try:
        yield
    except TorchopeError as error:
        raise TorchopeError(printable(str(error))) from None
    except MemoryError:
        raise TorchopeError(f"{place} does not fit in memory. Keep fewer rows or columns.") from None
    except PermissionError:
        raise TorchopeError(
            f"You may not read {place}. Close it elsewhere, or change its permissions."
        ) from None
    except Exception as error:
        raise TorchopeError(
            f"Cannot read {place} ({shown(error, 150) or type(error).__name__}). It is damaged, or is not "
            "what its extension says. Export it again."
        ) from None


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _from_file(path: Path, known: Known) -> Table:
    suffix = _suffix(path)
    if not path.is_file():
        raise TorchopeError(f"{path} is a pipe or a device, which cannot be read twice. Save it as a file.")
    if suffix in _UNREAD:
        raise TorchopeError(
            f"{path.name} is a {suffix} file, which torchope does not read. {_UNREAD[suffix]}"
        )
    if suffix in (".h5", ".hdf5") or is_hdf5(path):
        return _from_hdf5(path)
    if suffix in _PARQUET:
        return read_parquet(path)
    if suffix in (".xlsx", ".xlsm"):
        return read_excel(path, known)
    if suffix in SUFFIXES:
        return read_statistical(path)
    if suffix in _JSON:
        return read_json(path)
    if suffix in (".npy", ".npz"):
        loaded = read_numpy(path)
        return from_arrays(loaded, path.name) if isinstance(loaded, dict) else from_array(loaded, path.name)
    return read_delimited(path, known)


def _from_hdf5(path: Path) -> Table:
    with open_hdf5(path) as file:
        if "episode_0" in file and "rewards" in getattr(file["episode_0"], "keys", tuple)():
            return read_episodes(minari_episodes(file), path.name)
        arrays = contents(file)
        if "num_episodes" in arrays and "columns" in arrays:
            return read_episodes(dumped_episodes(arrays), path.name)
        return from_arrays(arrays, path.name)


def read_numpy(path: Path) -> Any:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > memory():
                raise MemoryError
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
    name = path.resolve().name
    if folder := minari_folder(path):
        return read_minari(folder, name)
    if path.suffix.lower() == ".parquet":
        return read_parquet(path)
    files = files_in(path)
    if files and all(_suffix(file) in _PARQUET for file in files):
        return read_parquet(path)
    if files and all(_suffix(file) in _JSON for file in files):
        return joined([read_json(file) for file in files], name)
    raise TorchopeError(
        f"{path} is a folder, and holds neither a Minari data set nor only Parquet or JSON parts. "
        "Name a file in it."
    )


def _from_memory(source: Any) -> Table:
    if isinstance(source, pd.DataFrame):
        return from_frame(source, "the data frame")
    if hasattr(source, "iterate_episodes"):
        # From its files, since Minari's own reader loses the end of a long episode.
        with opening(folder := Path(source.storage.data_path)):
            return read_minari(folder, "the Minari data set", source.episode_indices)
    if type(source).__module__.startswith("polars") and hasattr(source, "lazy"):
        columns = source.lazy().collect().get_columns()
        return from_arrays({column.name: _from_polars(column) for column in columns}, "the data frame")
    if isinstance(source, list) and source and all(isinstance(record, dict) for record in source):
        return Table(frame_of(source, "the records"), "the records")
    if isinstance(source, Mapping):
        return from_arrays(source, "the arrays")
    if isinstance(source, np.ndarray):
        return from_array(source, "the arrays")
    if episodes := held_episodes(source):
        return read_episodes(episodes, "the d3rlpy data set")
    raise TorchopeError(
        f"Cannot read a table from a {type(source).__name__}. Give a path, a pandas or polars frame, "
        "a dictionary of arrays, or a data set of Minari's or d3rlpy's."
    )


def _from_polars(column: Any) -> Any:
    if hasattr(column.dtype, "fields"):
        return {part.name: _from_polars(part) for part in column.struct.unnest().get_columns()}
    return column.to_numpy()
