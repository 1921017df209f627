"""RLlib's recorded episodes: pieces of them in msgpack, one a cell of a Parquet column."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.formats.episodes import Episode, read_episodes
from torchope.logs.formats.packages import optional
from torchope.logs.table import Table, frame_of


def holds_episodes(frame: pd.DataFrame) -> bool:
    first = frame["item"].iloc[0] if list(frame.columns).count("item") == 1 and len(frame) else None
    return isinstance(first, bytes) and b"\xa3id_" in first[:20]  # the first key of the map


def read_packed_episodes(cells: Iterable[bytes], source: str) -> Table:
    return read_episodes(_episodes(cells, source), source)


def _episodes(cells: Iterable[bytes], source: str) -> Iterator[tuple[str, Episode]]:
    msgpack, seen = optional("msgpack", "RLlib's episodes"), set()
    for cell in cells:
        piece = msgpack.unpackb(cell, object_hook=_array, strict_map_key=False)
        if "agent_episodes" in piece:
            raise TorchopeError(f"{source} holds RLlib's episodes of several agents. Record one agent's.")
        rewards = _entries(piece["rewards"], source)
        # With no limit on a file's rows, RLlib writes all the earlier pieces again into each file.
        if not len(rewards) or (key := (piece["id_"], piece["t_started"])) in seen:
            continue
        seen.add(key)
        last = np.arange(len(rewards)) == len(rewards) - 1
        infos = [info or {} for info in piece["infos"]["data"] or ()][piece["infos"]["lookback"] :]
        episode = Episode(
            _entries(piece["observations"], source),
            _entries(piece["actions"], source),
            rewards,
            last & piece["is_terminated"],
            last & piece["is_truncated"],
            {name: column.to_numpy() for name, column in frame_of(infos, source).items()},
            piece["t_started"],
        )
        yield piece["id_"], episode


def _entries(buffer: dict[str, Any], source: str) -> Any:
    """A piece opens with some steps of the one before, which it looks back on."""

    def stacked(data: Any) -> Any:
        if isinstance(data, dict):
            return {key: stacked(part) for key, part in data.items()}
        if isinstance(data, list) and buffer["finalized"]:
            return stacked(dict(enumerate(data)))
        if isinstance(data, list) and data and isinstance(data[0], dict | list):
            keys = data[0] if isinstance(data[0], dict) else range(len(data[0]))
            return {key: stacked([step[key] for step in data]) for key in keys}
        if (array := np.asarray(data)).dtype == object:
            raise TorchopeError(
                f"RLlib's episodes in {source} hold Python objects, and opening those can run code. Record "
                "observations and actions that are numbers."
            )
        return array[buffer["lookback"] :]

    return stacked(buffer["data"])


def _array(entry: dict[Any, Any]) -> Any:
    """msgpack-numpy's arrays and scalars. Its own reader would unpickle an array of objects."""
    if b"nd" not in entry:
        return entry
    if not re.fullmatch(r"[<>|=][biuf]\d", str(entry[b"type"])):
        return None
    return np.frombuffer(entry[b"data"], entry[b"type"]).reshape(entry.get(b"shape", ()))[()]
