"""Rows that last several units of time, as one row for each unit.

After a row's first period, its state also holds the action in force and the time since that was chosen. With
those two, a semi-Markov process is a Markov one in which the only thing to do is to keep to that action. The
reward, any ending and the next state come with the last period.
"""

from dataclasses import dataclass

import numpy as np

from torchope.logs.rows import Column, Rows


@dataclass(frozen=True, eq=False)
class Periods:
    rows: Rows
    logged_state: np.ndarray  # of each of its states. The logs' own come first
    in_force: np.ndarray  # the action at each of its states, and -1 where the policy is asked
    midway: np.ndarray  # of each of its rows: the logged row goes on after it
    cut: np.ndarray  # likewise: the logs stop there, and the logged row may have gone on


def periods_of(rows: Rows) -> Periods | None:
    """None if no row lasts over one unit."""
    if rows.length is None or rows.cut is None or rows.length.max() == 1:
        return None
    row = np.repeat(np.arange(len(rows.length)), rows.length)
    elapsed = np.arange(len(row)) - (rows.length.cumsum() - rows.length)[row]
    last, later, longest = elapsed + 1 == rows.length[row], elapsed > 0, int(rows.length.max())
    shape, state = (len(rows.states), len(rows.actions), longest), rows.state[row]
    codes = np.ravel_multi_index((state[later], rows.action[row[later]], elapsed[later]), shape)
    codes, place = np.unique(codes, return_inverse=True)
    state[later] = len(rows.states) + place
    deciding = np.arange(len(rows.states))
    logged_state, in_force, waited = (
        np.append(first, rest)
        for first, rest in zip(
            (deciding, 0 * deciding - 1, 0 * deciding), np.unravel_index(codes, shape), strict=True
        )
    )
    added = (
        Column("action in force", tuple(range(len(rows.actions) + 1)), added=True),
        Column("time in force", tuple(range(longest)) if rows.discrete else None, added=True),
    )
    split = Rows(
        states=np.column_stack([rows.states[logged_state], in_force + 1, waited]),
        state_columns=(*rows.state_columns, *added),
        state=state,
        next_state=np.where(last, rows.next_state[row], np.roll(state, -1)),
        action=rows.action[row],
        action_column=rows.action_column,
        action_parts=rows.action_parts,
        action_codes=rows.action_codes,
        reward=rows.reward[row] * last,
        trajectory=rows.trajectory[row],
        follows=rows.follows[row] | later,
        terminal=rows.terminal[row] & last,
        proxies=np.empty((len(row), 0)),
        step=rows.steps()[row] + elapsed,
        weight=None if rows.weight is None else rows.weight[row],
        censored=None if rows.censored is None else rows.censored[row] & last,
        cluster=None if rows.cluster is None else rows.cluster[row],
    )
    return Periods(split, logged_state, in_force, ~last, rows.cut[row] & last)
