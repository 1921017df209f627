"""RLlib's recordings: batches that hold many steps, rows with packed cells, and packed episodes."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.formats.arrays import leaves, misfit
from torchope.logs.formats.packed import is_packed, unpacked
from torchope.logs.formats.parts import joined
from torchope.logs.formats.rllib_episodes import holds_episodes, read_packed_episodes
from torchope.logs.limits import MAX_PROXIES, check_size
from torchope.logs.spelling import counted, listing
from torchope.logs.table import Table, excess, frame_of

_OPENING = re.compile(r'"type":\s*"(Sample|MultiAgent)Batch"')
# The memory of a recurrent policy, which is no state of the world.
_MEMORY = re.compile(r"state_(in|out)(_.+)?")
_LARGEST_CELL = 16 * MAX_PROXIES  # bytes, which is room for as many numbers as any role takes
_PACKED = (
    "RLlib packed it as a pickle that is no plain array of a few numbers a step, and opening one can run "
    "code. If you trust the file, read it with RLlib and write it again with output_compress_columns=[]"
)


def opens_batch(text: str) -> bool:
    return bool(_OPENING.search(text[:200]))


def is_batch(record: dict[str, Any]) -> bool:
    return record.get("type") in ("SampleBatch", "MultiAgentBatch") or (
        isinstance(record.get("eps_id"), list) and isinstance(record.get("rewards"), list)
    )


def steps_of(batch: dict[str, Any], unusable: dict[str, str], source: str) -> Iterator[dict[str, Any]]:
    """A record for each step. Entries that cannot be lined up with the steps are added to `unusable`."""
    if "policy_batches" in batch:
        if len(policies := batch["policy_batches"]) > 1:
            raise TorchopeError(
                f"{source} holds the batches of several policies: {listing(list(policies))}. Keep one."
            )
        batch = next(iter(policies.values()), {})
    steps = len(batch.get("rewards", ()))
    columns = {}
    for key, entry in batch.items():
        if key == "type" or _MEMORY.fullmatch(key):
            continue
        for name, values in leaves(key, entry):
            if is_packed(values) and (array := unpacked(values)) is not None:
                values = array
            values = values.tolist() if isinstance(values, np.ndarray) else values
            entries = len(values) if isinstance(values, list) else None
            if entries != steps:
                unusable[name] = _PACKED if isinstance(values, str) else misfit(entries or 1, steps)
            columns[name] = values if entries == steps else [None] * steps
    for values in zip(*columns.values(), strict=True):
        yield dict(zip(columns, values, strict=True))


def without_rewrites(parts: list[Table], folders: list[Path]) -> list[Table]:
    """With no limit on a file's rows, each of RLlib's folders opens with all the rows of the one before."""
    writes = [
        joined([part for _, part in group], parts[0].source)
        for _, group in groupby(zip(folders, parts, strict=True), key=lambda pair: pair[0])
    ]
    rows = [write.frame[["eps_id", "obs", "actions", "new_obs"]] for write in writes]
    repeated = [earlier.equals(later.head(len(earlier))) for earlier, later in pairwise(rows)]
    if any(repeated):
        writes[-1].note(
            f"Skipped {counted(sum(repeated), 'folder')} whose rows RLlib wrote again in the next."
        )
    return [write for write, again in zip(writes, [*repeated, False], strict=True) if not again]


def opened(table: Table) -> Table:
    """What RLlib packed into the cells of a table in any format. Other tables are returned as they are."""
    frame = table.frame
    if holds_episodes(frame):
        return read_packed_episodes(frame["item"], table.source)
    if "type" in frame and "rewards" in frame and is_batch(next(iter(frame[:1].to_dict("records")), {})):
        steps: list[dict[str, Any]] = []
        for batch in frame.to_dict("records"):
            steps += steps_of(batch, table.unusable, table.source)
            check_size(table.source, len(steps), frame.shape[1])
        frame, table = frame_of(steps, table.source), replace(table, numbered=False)
    if "eps_id" in frame and "obs" in frame:
        frame = frame.loc[:, [not _MEMORY.fullmatch(str(name)) for name in frame.columns]]
    frame = frame.copy(deep=False)
    for place, (name, column) in enumerate(list(frame.items())):
        if column.dtype.kind in "OSU" and any(map(is_packed, column.head(100))):
            frame.isetitem(place, _unpacked_cells(column, str(name), table))
    return replace(table, frame=frame)


def _unpacked_cells(column: pd.Series, name: str, table: Table) -> pd.Series:
    cells = np.full(len(column), None)
    for row, cell in enumerate(column):
        if not isinstance(cell, str | bytes):
            continue
        if (array := unpacked(cell, _LARGEST_CELL)) is None or excess(array.size, len(column)):
            table.unusable[name] = _PACKED
            return column
        cells[row] = array.ravel()
    return pd.Series(cells, column.index)
