"""A policy whose probabilities are columns of the logs."""

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs.columns.extras import action_key
from torchope.logs.distributions import TOLERANCE, normalised
from torchope.logs.rows import Rows
from torchope.logs.spelling import column_key, listing, shown
from torchope.policies.layout import acted, finished, state_name
from torchope.policies.target import Target

NEIGHBOURS = 8_192
BATCH = 512


def from_columns(prefix: str, rows: Rows) -> Target:
    if rows.dose is not None:
        raise TorchopeError(
            "policy=columns: reads a probability for each action, and this one is a measurement. Give the "
            "policy as a function of the state."
        )
    prefix = prefix.removesuffix("*")
    name = shown(prefix.rstrip("_") or "columns")
    logged, others = _family(prefix, rows)
    # Further columns are actions that were never logged, unless the others already make a whole.
    whole = (np.abs(logged.sum(1) - 1) <= TOLERANCE).all()
    shares = normalised(
        np.column_stack([logged, np.zeros(len(logged)) if whole else sum(others, np.zeros(len(logged)))]),
        f"The probabilities in the columns {shown(prefix)}*",
        lambda row: f"on a row in state {state_name(rows, rows.state[row])}",
    )
    table = np.zeros((len(rows.states), shares.shape[1]))
    table[rows.state] = shares
    if (differs := np.abs(table[rows.state] - shares).max(1) > TOLERANCE).any():
        raise TorchopeError(
            f"The columns {shown(prefix)}* differ between rows in state "
            f"{state_name(rows, rows.state[differs.argmax()])}, so the policy reads something that is not in "
            "the state. Add that to the state columns."
        )
    if not rows.discrete and (unseen := ~acted(rows)).any():
        table[unseen] = table[_nearest(rows, unseen)]
    return finished(name, table[:, None, :-1], table[:, -1:])


def _family(prefix: str, rows: Rows) -> tuple[np.ndarray, list[np.ndarray]]:
    """The columns of the logged actions, with zeros for any that has none, and the prefix's others."""
    start = column_key(prefix)
    endings = {
        action_key(column_key(name).removeprefix(start).removeprefix("_")): values
        for name, values in rows.extras.items()
        if column_key(name).startswith(start)
    }
    actions = rows.actions
    keys = [action_key(action) for action in actions]
    if not set(keys) & set(endings):
        names = [f"{prefix.rstrip('_')}_{action}" for action in actions]
        held = f" They have {listing(list(rows.extras))}." if rows.extras else ""
        raise TorchopeError(
            f"The logs have no columns of probabilities {listing(names, 4)}.{held} Each must hold numbers "
            "from 0 to 1: turn log-probabilities or scores into probabilities first."
        )
    logged = np.column_stack([endings.pop(key, np.zeros(len(rows.state))) for key in keys])
    return logged, list(endings.values())


def _nearest(rows: Rows, unseen: np.ndarray) -> np.ndarray:
    """For each next state that is no row's state, a row's state that is close to it."""
    if unseen.sum() > len(rows.state) / 2:
        raise TorchopeError(
            "Most next states in these logs are no row's state, so columns cannot say what the policy does "
            "there. Give the policy as a function."
        )
    spread = rows.states.std(0)
    points = (rows.states - rows.states.mean(0)) / np.where(spread > 0, spread, 1)
    pool = np.random.default_rng(0).permutation(rows.state)[:NEIGHBOURS]
    known, wanted = points[pool], points[unseen]
    half = (known**2).sum(1) / 2
    starts = range(0, len(wanted), BATCH)
    return pool[np.concatenate([(wanted[at : at + BATCH] @ known.T - half).argmax(1) for at in starts])]
