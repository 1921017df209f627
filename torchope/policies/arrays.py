"""Policies as arrays, whether given outright or returned by a function."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs.distributions import normalised
from torchope.logs.rows import Rows
from torchope.logs.spelling import listing, shown
from torchope.policies.doses import dose_shares
from torchope.policies.items import Chances, check_plain, over_groups
from torchope.policies.layout import acted, finished, named_levels, positions, state_name
from torchope.policies.target import Target
from torchope.policies.views import reordered


def from_array(policy: Any, name: str, rows: Rows, levels: tuple | None) -> Target:
    if not rows.discrete:
        raise TorchopeError(
            "An array needs states that are categories, and these logs have measurements. "
            "Give a function, or put the probabilities in the logs and use policy=columns:PREFIX."
        )
    array = as_array(policy, name)
    if rows.dose is not None:
        table = dose_shares(_logged_part(array, rows), len(rows.states), name, rows)[:, None]
        return replace(checked(table, name, rows), cautions=reordered(name, rows))
    if rows.action_group is not None:
        found = chances(_logged_part(array, rows), len(rows.states), name, rows, levels)
        return replace(over_groups(name, rows, [found]), cautions=reordered(name, rows))
    table = shaped(_logged_part(array, rows), len(rows.states), name, rows, levels)
    # A row of zeros is a way to say nothing of a state in which nobody acts.
    table[~acted(rows) & ~table.any((1, 2))] = 1 / table.shape[2]
    return replace(checked(table, name, rows), cautions=reordered(name, rows))


def as_array(value: Any, name: str) -> np.ndarray:
    value = getattr(value, "probs", value)  # of a torch distribution
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        value = value.double() if value.is_floating_point() else value
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        array = np.array(None)
    if not array.ndim:
        raise TorchopeError(
            f"The policy {name} gave a {type(value).__name__} that is no table of numbers. "
            "Give one array of probabilities, with a row for each state and a column for each action."
        )
    return array


def shaped(array: np.ndarray, states: int, name: str, rows: Rows, levels: tuple | None) -> np.ndarray:
    """[states, L, A] float64, from probabilities or from one action a state."""
    actions = rows.actions
    if array.shape == (states,):
        return np.eye(len(actions))[certain(array, name, actions), None]
    table = array[:, None] if array.ndim == 2 else array
    if table.ndim != 3 or table.shape[::2] != (states, len(actions)):
        raise TorchopeError(
            f"The policy {name} gave an array of shape {array.shape}, "
            f"where {(states, len(actions))} is needed: "
            f"a row for each state, and a column for each logged action ({listing(actions)})."
        )
    if table.shape[1] != 1 and table.shape[1] != len(named := named_levels(levels, name)):
        raise TorchopeError(
            f"The policy {name} gave an array of shape {array.shape}. "
            "Its middle axis needs one entry for each "
            f"level of the confounder: {listing(named)}."
        )
    return as_numbers(table, name)


def chances(array: np.ndarray, states: int, name: str, rows: Rows, levels: tuple | None) -> Chances:
    """As `shaped`, for a catalogue."""
    if array.shape == (states,):
        return Chances.certain(certain(array, name, rows.actions))
    table = shaped(array, states, name, rows, levels)
    check_plain(name, table.shape[1])
    return Chances(table[:, 0], np.arange(len(rows.actions)))


def as_numbers(table: np.ndarray, name: str) -> np.ndarray:
    try:
        return table.astype(np.float64, casting="unsafe" if table.dtype == object else "same_kind")
    except (ValueError, TypeError):
        raise TorchopeError(
            f"The policy {name} gave values that are not numbers. Give probabilities."
        ) from None


def checked(table: np.ndarray, name: str, rows: Rows) -> Target:
    """`table` is [m, L, A], or has one more column for the actions that were never logged."""

    def where(row: int) -> str:
        return f"in state {state_name(rows, row // table.shape[1])}"

    logged = len(rows.actions)
    table = table if table[..., logged:].any() else table[..., :logged]
    flat = normalised(table.reshape(-1, table.shape[2]), f"The probabilities of the policy {name}", where)
    table = flat.reshape(table.shape)
    return finished(name, table[..., :logged], table[..., logged:].sum(2))


def certain(chosen: np.ndarray, name: str, actions: tuple) -> np.ndarray:
    """The place of each state's one action."""
    values = chosen.tolist()
    found = list(dict.fromkeys(map(str, values)))
    place = dict(zip(found, positions(found, actions), strict=True))
    if unknown := [value for value in found if place[value] < 0]:
        raise TorchopeError(
            f"The policy {name} gave one value a state, but {shown(unknown[0])} is not a logged action "
            f"({listing(actions)}). Give logged actions, or a probability for each of them."
            + " If the action is an amount, name its column in env.measurements."
            * (len(actions) > 2 and not isinstance(actions[-1], str))
        )
    return np.array([place[str(value)] for value in values], dtype=np.int64)


def _logged_part(array: np.ndarray, rows: Rows) -> np.ndarray:
    """Where states are numbered from 0, the array may also cover those that the logs lack."""
    names = rows.state_columns[0].categories or ()
    numbered = len(rows.state_columns) == 1 and names[0] == 0 and all(type(name) is int for name in names)
    return array[np.array(names)] if numbered and len(array) > int(names[-1]) else array
