"""A Minari data set, read from its files. Minari's own loader may run the code that a folder names."""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from torchope.base.errors import TorchopeError
from torchope.logs.formats.episodes import Episode, read_episodes
from torchope.logs.formats.hdf5 import contents, open_hdf5
from torchope.logs.formats.packages import optional
from torchope.logs.formats.parts import counting, files_in
from torchope.logs.limits import check_size
from torchope.logs.spelling import shown
from torchope.logs.table import Table

_PER_STEP = ("actions", "rewards", "terminations", "truncations")


def minari_folder(path: Path) -> Path | None:
    return next((folder for folder in (path / "data", path) if (folder / "metadata.json").is_file()), None)


def read_minari(folder: Path, source: str, chosen: Iterable[int] | None = None) -> Table:
    """`chosen` are the episodes to read, if not all."""
    metadata = json.loads((folder / "metadata.json").read_bytes())
    kind = metadata.get("data_format", "hdf5")
    if kind not in ("hdf5", "arrow", "parquet"):
        raise TorchopeError(f"{source} is stored as {shown(kind)}. Save it as hdf5, arrow or parquet.")
    stored = _hdf5_episodes(folder, chosen) if kind == "hdf5" else _arrow_episodes(folder, kind, chosen)
    table = read_episodes(stored, source)
    if chosen is None and len(table) < (steps := metadata.get("total_steps", 0)):
        raise TorchopeError(
            f"{source} holds {len(table):,} of the {steps:,} steps that its metadata.json counts. "
            "Copy or download it again."
        )
    return table


def minari_episodes(file: Any, chosen: Iterable[int] | None = None) -> Iterator[tuple[int, Episode]]:
    """Those of an open HDF5 file."""
    present = sorted(int(name.removeprefix("episode_")) for name in file if name.startswith("episode_"))
    for number in present if chosen is None else chosen:
        yield number, _episode(contents(file[f"episode_{number}"]))


def _hdf5_episodes(folder: Path, chosen: Iterable[int] | None) -> Iterator[tuple[int, Episode]]:
    with open_hdf5(folder / "main_data.hdf5") as file:
        yield from minari_episodes(file, chosen)


def _arrow_episodes(folder: Path, kind: str, chosen: Iterable[int] | None) -> Iterator[tuple[int, Episode]]:
    arrow = optional("pyarrow.dataset", "this Minari data set")
    present = sorted(int(path.name) for path in folder.iterdir() if path.name.isdecimal())
    for number in present if chosen is None else chosen:
        files = [str(path) for path in files_in(folder / str(number)) if path.name != "metadata.json"]
        data = arrow.dataset(files, format=kind)
        check_size(folder.name, data.count_rows(), len(data.schema))
        table = data.to_table()
        # The row of the last observation is padded in every other column.
        entries = {
            name: _arrays(table[name][: len(table) - (name in _PER_STEP)].combine_chunks())
            for name in table.column_names
        }
        yield number, _episode(entries)


def _arrays(column: Any) -> Any:
    types = optional("pyarrow.types", "this Minari data set")
    if types.is_struct(column.type):
        parts = zip(column.type, column.flatten(), strict=True)
        return {field.name: _arrays(part) for field, part in parts}
    if types.is_fixed_size_list(column.type):
        values = column.flatten().to_numpy(zero_copy_only=False)
        return values.reshape(len(column), column.type.list_size)
    return column.to_numpy(zero_copy_only=False)


def _episode(entries: Mapping[str, Any]) -> Episode:
    own = {name: _in_order(entries[name]) for name in ("observations", *_PER_STEP)}
    return Episode(**own, infos=_in_order(entries.get("infos", {})))


def _in_order(entry: Any) -> Any:
    """As Minari hands them over: a tuple's parts by their position, and a dictionary's by their name."""
    if not isinstance(entry, Mapping):
        return entry
    parts = {name.removeprefix("_index_"): _in_order(part) for name, part in entry.items()}
    names = sorted(parts, key=counting) if all(map(str.isdecimal, parts)) else sorted(parts)
    return {name: parts[name] for name in names}
