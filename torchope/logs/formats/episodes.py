"""A Minari data set, as a table with one row a step."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.formats.structured import missing_package, optional
from torchope.logs.limits import check_size
from torchope.logs.table import Table, spread


def minari_folder(path: Path) -> Path | None:
    return next((folder for folder in (path / "data", path) if (folder / "metadata.json").is_file()), None)


def open_minari(folder: Path) -> Any:
    minari = optional("minari", "'minari[hdf5]'", "a Minari data set")
    try:
        return minari.MinariDataset(folder)
    except ImportError:  # of the library that stores it
        raise missing_package("'minari[hdf5]' pyarrow", "this Minari data set") from None


def read_episodes(dataset: Any, source: str) -> Table:
    parts = defaultdict(list)
    for episode in dataset.iterate_episodes():
        columns = dict(_columns(episode, source))
        check_size(source, int(dataset.total_steps), len(columns))
        for name, values in columns.items():
            parts[name].append(values)
    if not parts:
        raise TorchopeError(f"{source} has no episodes. Check the recording that made it.")
    # An entry of `infos` that some episodes lack cannot be lined up with the rows.
    partial = [name for name, values in parts.items() if len(values) < len(parts["step"])]
    frame = pd.DataFrame({name: np.concatenate(parts[name]) for name in parts if name not in partial})
    notes = [f"Ignored the info {name}, which some episodes lack." for name in partial]
    return Table(frame, source, notes=notes)


def _columns(episode: Any, source: str) -> Iterator[tuple[str, np.ndarray]]:
    steps = len(episode.rewards)
    actions = dict(_leaves("action", episode.actions, source))
    if len(actions) != 1:
        raise TorchopeError(
            f"An action in {source} has {len(actions)} parts, and torchope needs one category. "
            "Number the combinations that occur."
        )
    own = {
        "trajectory": np.full(steps, episode.id),
        "step": np.arange(steps),
        "action": actions.popitem()[1],
        "reward": np.asarray(episode.rewards),
        "terminal": np.asarray(episode.terminations),
        "timeout": np.asarray(episode.truncations),
    }
    for name, values in _leaves("state", episode.observations, source):
        own[name], own[f"next_{name}"] = values[:-1], values[1:]
    yield from own.items()
    for key, entry in (episode.infos or {}).items():
        # The first info comes from the reset, so each goes with the observation that the action answered.
        for name, values in _leaves(key, entry, source):
            if len(values) in (steps, steps + 1):
                yield (f"info_{name}" if name in own else name), values[:steps]


def _leaves(name: str, value: Any, source: str) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, dict | tuple):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(f"{name}_{key}", part, source)
    else:
        yield from spread(name, np.atleast_1d(value), source).items()
