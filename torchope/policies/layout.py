"""What every form of policy needs to know of the logged states, actions and levels."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs.formulas import unescaped
from torchope.logs.rows import Rows, combined
from torchope.logs.spelling import number, shown, value_key
from torchope.policies.target import Target
from torchope.policies.views import MOMENT


def positions(values: Sequence[Any], names: Sequence[Any]) -> np.ndarray:
    """Where each value stands among `names`, however it is spelled, or -1."""
    return _positions(tuple(values), tuple(names)).copy()


# Each batch of states asks the same again, and a catalogue takes a while to spell.
@lru_cache(maxsize=2)
def _positions(values: tuple, names: tuple) -> np.ndarray:
    place, commas = _spellings(names)
    found = [
        place.get(value_key(value), place.get(_with_comma(value), commas.get(value_key(value), -1)))
        for value in values
    ]
    return np.array(found, dtype=np.int64)


@lru_cache(maxsize=2)
def _spellings(names: tuple) -> tuple[dict[Any, int], dict[Any, int]]:
    place: dict[Any, int] = {value_key(name): position for position, name in enumerate(names)}
    # Logs that were read before apostrophes were taken off may have kept one.
    place = {
        value_key(bare): at for at, name in enumerate(names) if (bare := unescaped(name)) != name
    } | place
    return place, {_with_comma(name): position for position, name in enumerate(names)}


def action_names(parts: Sequence[Sequence[Any]], rows: Rows) -> list[str]:
    """Actions that are given part by part, named as the logs name them."""
    spelled = []
    for values, column in zip(parts, rows.action_parts, strict=True):
        known, found = column.categories or (), list(dict.fromkeys(values))
        own = {value: known[at] for value, at in zip(found, positions(found, known), strict=True) if at >= 0}
        spelled.append([own.get(value, value) for value in values])
    return [combined(action) for action in zip(*spelled, strict=True)]


def state_name(rows: Rows, state: int | np.integer) -> str:
    parts = [
        f"{value:.4g}" if column.categories is None else shown(column.categories[int(value)])
        for column, value in zip(rows.own_columns[:6], rows.states[state], strict=False)
        if column.name != MOMENT
    ]
    more = ", …" * (len(rows.own_columns) > len(parts))
    return parts[0] if len(parts) == 1 else f"({', '.join(parts)}{more})"


def acted(rows: Rows) -> np.ndarray:
    """[m]: the states in which some action was logged."""
    return np.bincount(rows.state, minlength=len(rows.states)) > 0


def named_levels(levels: tuple | None, name: str) -> tuple:
    if not levels:
        raise TorchopeError(
            f"The policy {name} depends on the confounder, but the confounder's levels have no names here. "
            "Fill in a confounder column on some rows of the logs, or use a policy that reads only the state."
        )
    return levels


def finished(name: str, logged: np.ndarray, other: np.ndarray) -> Target:
    """From the mass on logged actions, [m, L, A], and on others, [m, L]. With no mass, choose evenly."""
    logged = logged.clip(0)
    kept = logged.sum(2)
    even = np.full_like(logged, 1 / logged.shape[2])
    probabilities = np.divide(logged, kept[..., None], out=even, where=kept[..., None] > 0)
    lost = np.divide(other, kept + other, out=np.zeros_like(kept), where=other > 0).mean(1)
    return Target(name, probabilities, lost if lost.any() else None)


def _with_comma(value: Any) -> int | float | None:
    """One file may have taken 0,5 for text where the other took it for a number."""
    return number(value, ",") if isinstance(value, str) and "," in value else None
