"""What a function or a model answers, as probabilities of the logged actions."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs.rows import Rows
from torchope.logs.spelling import listing
from torchope.policies.arrays import as_array, as_numbers, chances, shaped
from torchope.policies.doses import as_doses, dose_shares, laid_out
from torchope.policies.items import Chances
from torchope.policies.layout import action_names, positions
from torchope.policies.views import coding

MANY_COLUMNS = 100  # more than a dose has parts


@dataclass(frozen=True, eq=False)
class Named:
    """Probabilities whose columns say which actions they are for."""

    actions: Sequence[Any]
    table: Any  # [n, len(actions)]
    cautions: tuple[str, ...] = field(default=(), kw_only=True)  # about how the actions got their names


def shares(answer: Any, count: int, name: str, rows: Rows, levels: tuple | None) -> np.ndarray:
    """[count, L, A + 1]. The last column is for actions that are nowhere in the logs."""
    if rows.action_group is not None:
        return item_chances(answer, count, name, rows, levels).by_group(rows)[:, None]
    if rows.dose is not None:
        if not isinstance(answer, Named):
            _check_no_catalogue(answer, name)
            return dose_shares(answer, count, name, rows)[:, None]
        amounts = as_doses(answer.actions, len(answer.actions), name, rows)
        return (as_numbers(as_array(answer.table, name), name) @ laid_out(amounts, rows))[:, None]
    if not isinstance(answer, Named):
        table = shaped(as_array(answer, name), count, name, rows, levels)
        return np.concatenate([table, np.zeros((*table.shape[:2], 1))], axis=2)
    table, place = _matched(answer, count, name, rows)
    laid = np.zeros((count, 1, len(rows.actions) + 1))
    for column, values in zip(place, table.T, strict=True):
        laid[:, 0, column] += values
    return laid


def item_chances(answer: Any, count: int, name: str, rows: Rows, levels: tuple | None) -> Chances:
    if isinstance(answer, Named):
        return Chances(*_matched(answer, count, name, rows))
    return chances(as_array(answer, name), count, name, rows, levels)


def _check_no_catalogue(answer: Any, name: str) -> None:
    shape: Sequence[int] = getattr(answer, "shape", ())
    if len(shape) == 2 and shape[1] > MANY_COLUMNS:
        raise TorchopeError(
            f"The policy {name} gave {shape[1]:,} columns, and the logs' action has so many numbers that it "
            "was taken for an amount. If they number items, list those and their features in env.actions."
        )


def _matched(answer: Named, count: int, name: str, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Its table, and the place of each column among the actions."""
    table, place = as_numbers(as_array(answer.table, name), name), positions(answer.actions, rows.actions)
    if (place < 0).all():
        raise TorchopeError(
            f"None of the actions of the policy {name} ({listing(answer.actions)}) is in the logs "
            f"({listing(rows.actions)}). Use the same names in both."
        )
    if table.shape != (count, len(place)):
        raise TorchopeError(
            f"The policy {name} gave a table of shape {table.shape}, where {(count, len(place))} is needed: "
            "a row for each state that it is given, and a column for each action."
        )
    return table, place


def from_bernoulli(answer: Any, name: str, rows: Rows) -> Any:
    """A Bernoulli, with a chance of 1 for each part of the action, as `Named`. Others pass as they are."""
    torch = sys.modules.get("torch")
    law = answer.base_dist if torch and isinstance(answer, torch.distributions.Independent) else answer
    if rows.dose is not None or not (torch and isinstance(law, torch.distributions.Bernoulli)):
        return answer
    columns, chances = rows.action_parts or (rows.action_column,), as_array(law.probs, name)
    if chances.size != len(chances) * len(columns):
        raise TorchopeError(
            f"The policy {name} gave a Bernoulli of shape {chances.shape}. Give one chance a state for "
            f"{listing([column.name for column in columns])}, or a Categorical."
        )
    sides, cautions = [], []
    for column in columns:
        logged = column.categories or ()
        by_order = len(logged) == 2 and (positions((0, 1), logged) < 0).any()
        sides.append(logged if by_order else (0, 1))
        if by_order:
            cautions.append(
                f"The Bernoulli of the policy {name} was matched with the logged actions in sorted order "
                f"({coding(column)}). To be sure of it, return a dictionary of each action's probability."
            )
    table = np.ones((len(chances), 1))
    for chance in chances.reshape(len(chances), -1).T[:, :, None]:
        table = np.stack([table * (1 - chance), table * chance], axis=2).reshape(len(table), -1)
    return Named(
        _whole(list(product(*sides)), rows) if rows.action_parts else sides[0],
        table,
        cautions=tuple(cautions),
    )


def by_heading(answer: Any, rows: Rows, strict: bool) -> Any:
    """A mapping or a frame as `Named`. Unless `strict`, a frame must name exactly the logged actions."""
    if rows.dose is not None:
        return answer
    parts = [part.name for part in rows.action_parts]
    if parts and set(parts) == set(answer if isinstance(answer, Mapping) else getattr(answer, "columns", ())):
        chosen = np.broadcast_arrays(*(np.asarray(answer[part]) for part in parts))
        names, index = np.unique(action_names([own.tolist() for own in chosen], rows), return_inverse=True)
        return Named(names.tolist(), np.eye(len(names))[index])
    if isinstance(answer, Mapping):
        return Named(_whole(list(answer), rows), np.column_stack(np.broadcast_arrays(*answer.values())))
    if not hasattr(type(answer), "columns"):
        return answer
    headings = _whole(getattr(answer.columns, "tolist", lambda: list(answer.columns))(), rows)
    place = positions(headings, rows.actions)
    if np.array_equal(np.sort(place), np.arange(len(rows.actions))):
        return Named(headings, answer)
    # pandas numbers the columns of a frame that was given no headings.
    if not strict or headings == list(range(len(rows.actions))):
        return answer
    return np.asarray(answer)[:, 0] if place.tolist() == [-1] else Named(headings, answer)


def _whole(headings: list[Any], rows: Rows) -> list[Any]:
    """A tuple names an action by its parts."""
    if headings and all(isinstance(own, tuple) and len(own) == len(rows.action_parts) for own in headings):
        return action_names(list(zip(*headings, strict=True)), rows)
    return headings
