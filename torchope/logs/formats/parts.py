"""One table that was saved as several files."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from torchope.logs.limits import check_size
from torchope.logs.spelling import listing
from torchope.logs.table import Table


def files_in(folder: Path) -> list[Path]:
    """In counting order. Writers keep their own bookkeeping under names that open with _ or a point."""
    files = []
    for root, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if name[0] not in "._"]
        files += [Path(root, name) for name in names if name[0] not in "._"]
    return sorted(files, key=counting)


def counting(name: object) -> list[str | int]:
    """A key that sorts part.2 before part.10."""
    return [int(piece) if place % 2 else piece for place, piece in enumerate(re.split(r"(\d+)", str(name)))]


def joined(parts: Sequence[Table], source: str) -> Table:
    """Every row and every column of the parts."""
    parts = [part for part in parts if len(part)] or parts[:1]
    names = list(dict.fromkeys(name for part in parts for name in part.names))
    check_size(source, sum(map(len, parts)), len(names))
    if len(parts) == 1:
        frame = parts[0].frame.reset_index(drop=True)
    else:
        # An empty column has no type of its own, and must not decide that of the whole.
        frame = pd.concat([part.frame.dropna(axis=1, how="all") for part in parts], ignore_index=True)
        frame = frame.reindex(columns=names)
    table = Table(frame, source, notes=list(dict.fromkeys(note for part in parts for note in part.notes)))
    for part in parts:
        table.unusable |= part.unusable
    if lacking := [name for name in names if any(name not in part.frame for part in parts)]:
        table.note(f"Some parts lack these columns, which are empty there: {listing(lacking)}.")
    return table
