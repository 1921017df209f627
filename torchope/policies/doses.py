"""What a policy says of a measured action, as weights on the logs' cells."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs import doses
from torchope.logs.rows import Rows
from torchope.logs.spelling import column_key, listing, shown
from torchope.policies.layout import positions
from torchope.policies.sampling import seeded

DRAWS, FEWEST_DRAWS = 2**19, 8  # from a distribution: over all the states, and in each
TRACE = 1e-9  # of a dose outside the logged range, kept so that the nearest logged one stands in for it


@dataclass(frozen=True)
class Random:
    """A distribution of doses in each of some states."""

    draw: Callable[[int], Any]  # so many in each, [draws, states, …]


def as_random(answer: Any) -> Random | None:
    torch = sys.modules.get("torch")
    if torch and isinstance(answer, torch.distributions.Distribution):
        return Random(lambda draws: answer.sample((draws,)))
    return answer if isinstance(answer, Random) else None


def dose_shares(answer: Any, count: int, name: str, rows: Rows) -> np.ndarray:
    """[count, A + 1]. The last column is for doses outside the logged range."""
    if (random := as_random(answer)) is None:
        return laid_out(as_doses(answer, count, name, rows), rows)
    draws = max(FEWEST_DRAWS, DRAWS // len(rows.states))
    with seeded():
        drawn = drawn_doses(random, draws, count, name, rows)
    parts = np.array_split(drawn, min(draws, draws * count // 2**15 + 1))
    laid = (laid_out(part.reshape(-1, drawn.shape[2]), rows).reshape(len(part), count, -1) for part in parts)
    return np.sum([own.sum(0) for own in laid], 0) / draws


def drawn_doses(random: Random, draws: int, count: int, name: str, rows: Rows) -> np.ndarray:
    """[draws, count, parts]. A distribution with no dimension for the states serves for them all."""
    parts, shape = len(rows.action_parts), tuple(random.draw(1).shape[1:])
    shared = shape == (parts,) * (parts > 1) or (shape == (parts,) and count != parts)
    drawn = random.draw(draws * count if shared else draws)
    if not shared:
        as_doses(drawn[0], count, name, rows)
    return as_doses(drawn.reshape(draws * count, parts), draws * count, name, rows).reshape(
        draws, count, parts
    )


def laid_out(values: np.ndarray, rows: Rows) -> np.ndarray:
    """From doses, [n, parts], to [n, A + 1]."""
    grid = rows.action_grid
    logged = np.all([axis.logged(own) for axis, own in zip(grid, values.T, strict=True)], 0)
    kept = np.where(logged, 1, TRACE)[:, None]
    return np.column_stack([doses.weights(grid, values) * kept, 1 - kept])


def as_doses(answer: Any, count: int, name: str, rows: Rows) -> np.ndarray:
    """[count, parts] float64, in which a category is its position, or −1 if it was never logged."""
    parts = rows.action_parts
    names = [part.name for part in parts]
    columns = _by_name(answer, name, names)
    if columns is None:
        array = np.asarray(answer.detach().cpu().double() if hasattr(answer, "detach") else answer)
        if array.shape != (count, len(parts)) and not (len(parts) == 1 and array.shape == (count,)):
            raise TorchopeError(
                f"The policy {name} gave an array of shape {array.shape}, where {(count, len(parts))} is "
                f"needed. The action is a measurement, so give {listing(names)} itself for each state, or a "
                "torch.distributions object."
            )
        columns = list(array.reshape(count, -1).T)
    found = np.empty((count, len(parts)))
    for place, (part, values) in enumerate(zip(parts, columns, strict=True)):
        try:
            own = np.broadcast_to(values, count)
            if part.categories:
                distinct, index = np.unique(own, return_inverse=True)
                own = positions(distinct.tolist(), part.categories)[index]
            found[:, place] = own
        except (ValueError, TypeError):
            found[:, place] = np.nan
        if not np.isfinite(found[:, place]).all():
            raise TorchopeError(
                f"The policy {name} did not give a finite number for {shown(part.name)} in every state. That "
                "is a measurement in the logs: give the amount, without its unit."
            )
    return found


def _by_name(answer: Any, name: str, names: Sequence[str]) -> list | None:
    """The parts, if a frame or a mapping names them."""
    headings = list(answer if isinstance(answer, Mapping) else getattr(answer, "columns", ()))
    if not isinstance(answer, Mapping) and headings == list(range(len(headings))):
        return None
    if len(headings) == 1 == len(names) and isinstance(headings[0], str):
        return [np.asarray(answer[headings[0]])]
    keys = {column_key(str(own)).removeprefix("action_"): own for own in headings}
    wanted = [column_key(own).removeprefix("action_") for own in names]
    if not set(wanted) <= set(keys):
        raise TorchopeError(
            f"The policy {name} gave the columns {listing(headings)}, and the action is a measurement in "
            f"{listing(names)}. Give the amounts under those names, or a torch.distributions object."
        )
    return [np.asarray(answer[keys[key]]) for key in wanted]
