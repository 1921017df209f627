"""Data sets that are kept episode by episode, as a table with one row a step."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs.formats.arrays import assembled, leaves, misfit, width
from torchope.logs.limits import check_size
from torchope.logs.spelling import column_key, listing
from torchope.logs.table import Table, excess

_OWN = ("trajectory", "step", "state", "next_state", "action", "reward", "terminal", "timeout")
_FAMILIES = ("state_", "next_state_", "action_")
_JPEG = b"\xff\xd8\xff"


@dataclass(frozen=True, eq=False)
class Episode:
    """Arrays, or mappings of them. The observations may include the one after the last action."""

    observations: Any
    actions: Any
    rewards: Any
    terminations: Any
    truncations: Any
    infos: Mapping[str, Any] = field(default_factory=dict)
    start: int = 0  # the first step, if this is a later piece of an episode


def read_episodes(episodes: Iterable[tuple[int | str, Episode]], source: str) -> Table:
    """`episodes` come with their identifiers."""
    parts: dict[str, dict[int, np.ndarray]] = defaultdict(dict)
    lengths: list[int] = []
    infos: set[str] = set()
    unusable: dict[str, str] = {}
    rows = 0
    for place, (identifier, episode) in enumerate(episodes):
        lengths.append(steps := len(episode.rewards))
        rows += steps
        for name, values in _own(identifier, episode, rows, source):
            parts[name][place] = values
        for name, values in _infos(episode):
            infos.add(name)
            entries = len(values) if values.shape else 1
            if entries not in (steps, steps + 1):
                unusable.setdefault(name, f"in episode {identifier} {misfit(entries, steps)}")
            elif fault := excess(width(values), rows):
                unusable.setdefault(name, fault)
            elif name not in unusable:
                # The first info is the reset's, so each goes with the observation that the action answered.
                parts[name][place] = np.asarray(values[()]).reshape(entries, width(values))[:steps]
    if not rows:
        raise TorchopeError(f"{source} has no episodes. Check the recording that made it.")
    for name in infos:
        if len({width(values) for values in parts[name].values()}) > 1:
            unusable.setdefault(name, "its size changes between episodes. Give it the same on every step")
    arrays = {name: _whole(own, lengths) for name, own in parts.items() if name not in unusable}
    table = assembled(arrays, infos, unusable, rows, source)
    if partial := [name for name in arrays if len(parts[name]) < len(lengths)]:
        table.note(f"Some episodes lack these entries, which are empty there: {listing(partial)}.")
    return table


def _own(identifier: int | str, episode: Episode, rows: int, source: str) -> Iterator[tuple[str, np.ndarray]]:
    steps = len(episode.rewards)
    actions, states = dict(leaves("action", episode.actions)), dict(leaves("state", episode.observations))
    check_size(source, rows, sum(map(width, (actions | states).values())))
    yield "trajectory", np.full(steps, identifier)
    yield "step", episode.start + np.arange(steps)
    stored = actions | {
        "reward": episode.rewards,
        "terminal": episode.terminations,
        "timeout": episode.truncations,
    }
    for name, entry in (stored | states).items():
        if len(entry) != steps and (name not in states or len(entry) != steps + 1):
            raise TorchopeError(
                f"In episode {identifier} of {source}, {listing([name])} does not fit: "
                f"{misfit(len(entry), steps)}."
            )
        values = np.asarray(entry[()]).reshape(len(entry), width(entry))
        if name in states and _is_image(values):
            raise TorchopeError(f"The observations in {source} are images. Give a few measurements of each.")
        yield name, values[:steps]
        if len(values) > steps:
            yield f"next_{name}", values[1:]


def _is_image(values: np.ndarray) -> bool:
    """Minari stores an image as the bytes of a JPEG file."""
    if not values.size or values.dtype not in (np.uint8, object):
        return False
    first = values[0, 0] if values.dtype == object else values[0]
    return isinstance(first, bytes | np.ndarray) and len(first) > 100 and bytes(first[:3]) == _JPEG


def _infos(episode: Episode) -> Iterator[tuple[str, Any]]:
    for key, entry in episode.infos.items():
        for name, values in leaves(key, entry):
            clashes = column_key(name) in _OWN or column_key(name).startswith(_FAMILIES)
            yield (f"info_{name}" if clashes else name), values


def _whole(parts: dict[int, np.ndarray], lengths: list[int]) -> np.ndarray:
    example = next(iter(parts.values()))
    kind = float if example.dtype.kind in "biuf" else object
    return np.concatenate(
        [
            parts[place] if place in parts else np.full((steps, width(example)), np.nan, kind)
            for place, steps in enumerate(lengths)
        ]
    )
