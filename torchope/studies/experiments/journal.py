"""Finished runs, one line each as they finish, so that an interrupted experiment loses none."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from torchope.base.locking import locked


class Journal:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.records: dict[str, dict[str, Any]] = {}
        for line in path.read_bytes().splitlines() if path.exists() else ():
            # A kill can cut the last line short. That run is done again.
            with suppress(ValueError, KeyError, TypeError):
                entry = json.loads(line)
                self.records[json.dumps(entry["run"], sort_keys=True)] = entry["record"]

    def add(self, key: str, record: dict[str, Any]) -> None:
        line = json.dumps({"run": json.loads(key), "record": record}, allow_nan=False)
        with self.path.open("a") as stream:
            # The line break comes first, to close a line that was cut short.
            stream.write(f"\n{line}")
        self.records[key] = record


@contextmanager
def opened(folder: Path) -> Iterator[Journal]:
    """The folder's journal, which no other process can open meanwhile."""
    busy = f"Another experiment is running in {folder}. Wait, or change out."
    with locked(folder / ".lock", busy, f"Cannot keep runs in {folder}"):
        yield Journal(folder / "journal.jsonl")
