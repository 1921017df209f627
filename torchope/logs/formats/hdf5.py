"""HDF5 files, whose arrays are loaded only once their size has been checked."""

from pathlib import Path
from typing import Any

from torchope.base.errors import TorchopeError
from torchope.logs.formats.arrays import is_stored
from torchope.logs.formats.packages import optional
from torchope.logs.spelling import shown


def is_hdf5(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(8) == b"\x89HDF\r\n\x1a\n"


def open_hdf5(path: Path) -> Any:
    return optional("h5py", "HDF5").File(path, "r")


def contents(group: Any) -> dict[str, Any]:
    """Nested dictionaries of arrays that are not read yet."""
    if "pandas_type" in group.attrs:
        raise TorchopeError(
            "This HDF5 file is pandas' own, and opening one can run code. Save the table as Parquet or CSV."
        )
    found = {}
    for name in group:
        entry = group[name]
        if hasattr(entry, "keys"):
            found[name] = contents(entry)
        elif is_stored(entry) and entry.shape is not None:
            if entry.external or entry.is_virtual:
                raise TorchopeError(
                    f"The HDF5 array {shown(entry.name)} is drawn from other files. Save it in this one."
                )
            found[name] = entry
    return found
