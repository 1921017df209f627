"""A state column that holds the row's own reward, which was not known before acting."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchope.logs.doubts.association import explained, gain, groups, sample
from torchope.logs.rows import Column, Rows
from torchope.logs.spelling import shown
from torchope.logs.table import Table

# With more distinct values than this, a column is measured.
FEW = 20
# So many rows off a column's commonest value do not line up with the reward by chance.
LINED_UP = 5
DETERMINED = 0.9  # as a share of the variance
FAR = 5  # one share is far above another if it is this many times as large
MOST_TERMS = 200


def doubt_leaks(table: Table, rows: Rows) -> None:
    at = sample(rows.seen)
    states, reward = rows.states[rows.state[at]], rows.reward[at]
    filled = {column.name: place for place, column in enumerate(rows.state_columns) if column.added}
    for place, column in enumerate(rows.own_columns):
        marker = filled.get(f"{column.name} missing")
        known = np.ones(len(at), dtype=bool) if marker is None else states[:, marker] == 0
        values = states[known, place]
        if column.categories is not None:
            values = pd.Series(reward[known]).groupby(values).transform("mean").to_numpy()
        if _copies(values, reward[known], rows.action[at][known]) and not _comes_first(
            rows, place, at[known], values
        ):
            table.doubt(
                f"The state column {shown(column.name)} copies the reward of its own row. If it was "
                "measured after acting, it hides what the action did: leave it out of env.columns.state, or "
                "move it down one row. If it came before, make the reward the next row's reading.",
                "data",
            )


def _copies(values: np.ndarray, reward: np.ndarray, action: np.ndarray) -> bool:
    """Whether one is the other on another scale, perhaps rounded."""
    if len(values) <= FEW or not np.ptp(values) or not np.ptp(reward):
        return False
    values = values * np.sign(values[reward.argmax()] - values[reward.argmin()])
    order = np.lexsort((values, reward))
    rises, gaps = np.diff(values[order]), np.diff(reward[order])
    if (rises < 0).any() or len(values) - np.unique(values, return_counts=True)[1].max() < LINED_UP:
        return False
    if rises[gaps > 0].all():
        return not rises[gaps == 0].any() or bool(np.count_nonzero(gaps) > FEW)
    # Rounding cuts through the rewards. A state that sets their level leaves room between the levels.
    cells = len(np.unique(np.column_stack([values, action]), axis=0))
    cuts = gaps[rises > 0].min() <= FEW * np.median(gaps[gaps > 0])
    return bool(cuts and np.count_nonzero(gaps) > max(FEW, cells))


def _comes_first(rows: Rows, place: int, at: np.ndarray, values: np.ndarray) -> bool:
    """A reward for being in a state answers to the action before. An outcome answers to its row's."""
    columns, states = rows.own_columns, rows.own_states()
    others = [other for other in range(len(columns)) if other != place]
    cell = np.unique(states[rows.state[at]][:, others], axis=0, return_inverse=True)[1].ravel()
    if explained(values, cell) > 1 - 1e-9:
        return True
    if (follows := rows.follows[at]).sum() > FEW:
        at, values = at[follows], values[follows]
    parts, actions = rows.action_values()
    context = _terms([columns[other] for other in others], states[rows.state[at]][:, others])
    action = _terms(parts, actions[at])
    # An effect may differ in sign from state to state.
    action = (context[:, :, None] * action[:, None, 1 : MOST_TERMS // context.shape[1] + 2]).reshape(
        len(at), -1
    )
    if not rows.follows[at].all():
        return not others and not _adds(values, [context], action)
    if (
        rows.discrete
        and explained(values, rows.state[at - 1] * len(rows.actions) + rows.action[at - 1]) > DETERMINED
    ):
        return True
    past = np.column_stack([rows.reward[at - 1], _terms(columns, states[rows.state[at - 1]])])
    before = _terms(parts, actions[at - 1])
    foretold = _adds(values, [context], np.hstack([past, before]))
    now, then = _adds(values, [context, past, before], action), _adds(values, [context, past, action], before)
    # A lasting confounder or a delayed effect ties an outcome to the action before too, but not to it alone.
    second = (at - 2).clip(0)
    older = (
        np.column_stack([rows.reward[second], _terms(parts, actions[second])]) * rows.follows[at - 1, None]
    )
    if foretold > DETERMINED or then > FAR * _adds(values, [context, past, before, action], older):
        # The logging policy reads a true state, so that goes with its row's action too.
        return foretold > DETERMINED or FAR * then > now
    return not (now or then) and bool(foretold or not others)


def _terms(columns: Sequence[Column], values: np.ndarray) -> np.ndarray:
    """A constant, the measurements, and a mark for each of the commoner categories."""
    terms = [np.ones(len(values))]
    for column, cells in zip(columns, values.T, strict=True):
        if column.categories is None:
            terms.append(cells)
        else:
            group = groups(column, cells)
            terms += [group == common for common in pd.Series(group).value_counts().index[:FEW]]
    return np.column_stack(terms[:MOST_TERMS])


def _adds(values: np.ndarray, given: list[np.ndarray], terms: np.ndarray) -> float:
    """The share of what a regression on `given` leaves that the terms explain."""
    both, spent = _residuals(np.column_stack([values, terms]), np.hstack(given))
    left, terms = both[:, 0], both[:, 1:] * (both[:, 1:].var(0) > 1e-12 * terms.var(0).clip(1e-9))
    # Wooldridge's form of the score test, which unequal variances do not mislead.
    ones = np.ones(len(values))
    if not gain(ones, *_residuals(ones, left[:, None] * terms), len(values) - spent):
        return 0.0
    return gain(left, *_residuals(left, terms), len(values) - spent)


def _residuals(values: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, int]:
    """Of least squares, with the design's rank."""
    design = design / np.abs(design).max(0).clip(1e-300)
    weights, _, rank, _ = np.linalg.lstsq(design, values, rcond=1e-9)
    return values - design @ weights, int(rank)
