"""d3rlpy's data sets, in memory or as its `dump` writes them."""

from collections.abc import Iterator, Mapping
from itertools import count, takewhile
from typing import Any

import numpy as np

from torchope.logs.formats.episodes import Episode


def held_episodes(source: Any) -> Iterator[tuple[int, Episode]] | None:
    """Those of a replay buffer or a list of its episodes, and None for anything else."""
    episodes = getattr(source, "episodes", source)
    if not (isinstance(episodes, list | tuple) and episodes and hasattr(episodes[0], "terminated")):
        return None
    return enumerate(_episode(own.observations, own.actions, own.rewards, own.terminated) for own in episodes)


def dumped_episodes(arrays: Mapping[str, Any]) -> Iterator[tuple[int, Episode]]:
    for number in range(int(arrays["num_episodes"][()])):
        name = f"observations_{number}"
        parts = takewhile(arrays.__contains__, (f"{name}_{part}" for part in count()))
        observations = arrays[name] if name in arrays else [arrays[part] for part in parts]
        actions, rewards, ended = (arrays[f"{own}_{number}"] for own in ("actions", "rewards", "terminated"))
        yield number, _episode(observations, actions, rewards, ended[()])


def _episode(observations: Any, actions: Any, rewards: Any, ended: Any) -> Episode:
    if isinstance(observations, list | tuple):
        observations = dict(enumerate(observations))
    last = np.arange(len(rewards)) == len(rewards) - 1
    return Episode(observations, actions, rewards, last & bool(ended), last & (not ended))
