"""Which files in its folder an unfinished run may replace. Any other may be the user's, whatever its name."""

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import yaml

from torchope.base.files import checksum_of, write_atomically

_LEDGER = Path(".resume", "written.json")


def record(folder: Path, paths: Iterable[Path]) -> None:
    """Files are recorded before they land, so that a kill leaves none that is unknown."""
    entries = [*(_entries(folder) or []), *([path.name, checksum_of(path)] for path in paths)]
    write_atomically(folder / _LEDGER, json.dumps(entries))


def is_recorded(folder: Path, name: str) -> bool:
    if (entries := _entries(folder)) is None:
        return name in ("config.yaml", "model.ckpt", "tensorboard") and _is_from_before_ledgers(folder)
    return name == "tensorboard" or [name, checksum_of(folder / name)] in entries


def _entries(folder: Path) -> list[list] | None:
    with suppress(OSError, ValueError):
        return json.loads((folder / _LEDGER).read_bytes())
    return None


def _is_from_before_ledgers(folder: Path) -> bool:
    with suppress(OSError, yaml.YAMLError, TypeError):
        keys = set(yaml.safe_load((folder / "config.yaml").read_bytes()))
        return (folder / ".resume").is_dir() and {"out", "overwrite", "ratio", "trainer"} <= keys
    return False
