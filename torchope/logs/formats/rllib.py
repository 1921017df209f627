"""RLlib's JSON batches, each of which holds many steps."""

import re
from collections.abc import Iterator
from typing import Any

from torchope.base.errors import TorchopeError
from torchope.logs.formats.arrays import leaves, misfit
from torchope.logs.formats.packed import unpacked
from torchope.logs.spelling import listing

_OPENING = re.compile(r'"type":\s*"(Sample|MultiAgent)Batch"')
# The memory of a recurrent policy, which is no state of the world.
_MEMORY = re.compile(r"state_(in|out)(_\d+)?")
_LZ4 = "BCJNG"  # how its frames open, in base 64
_PACKED = (
    "RLlib packed it as a pickle that is no plain array of numbers, and opening one can run code. If you "
    "trust the file, read it with RLlib and write it again with compress_columns=[]"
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
            if isinstance(values, str) and values.startswith(_LZ4):
                values = unpacked(values) or values
            entries = len(values) if isinstance(values, list) else None
            if entries != steps:
                unusable[name] = _PACKED if isinstance(values, str) else misfit(entries or 1, steps)
            columns[name] = values if entries == steps else [None] * steps
    for values in zip(*columns.values(), strict=True):
        yield dict(zip(columns, values, strict=True))
