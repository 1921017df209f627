"""Rewards on every row, or one outcome for a whole trajectory."""

from dataclasses import replace

import numpy as np

from torchope.logs.columns.cells import require
from torchope.logs.columns.closing import Steps
from torchope.logs.spelling import shown


def complete_rewards(steps: Steps, may_end: bool, onward: bool) -> Steps:
    """`may_end` unless the user has switched endings off; `onward` if the logs have next states."""
    table, order, marks, reward = steps.table, steps.order, steps.marks, steps.reward
    (name,), last, empty = steps.roles["reward"], order.last, np.isnan(reward)
    ended, several = marks.terminal | marks.done, len(last) > 2 and not last.all()
    outcomes = several and empty[~last].all() and not empty.all()
    if outcomes:
        table.note(f"{shown(name)} is given only on last rows, so the others earn 0.")
        reward = np.where(empty & ~marks.terminal & ~(marks.done & ~marks.timeout), 0, reward)
    if np.isnan(reward).any():
        require(table, name, order.unsorted(reward), "a reward")
    # With no next state and no ending, the only rows that earn anything would be left out.
    outcomes = outcomes or (several and not onward and not reward[~last].any() and (reward != 0).sum() > 1)
    if outcomes and may_end and not ended.any():
        table.note("No ending is marked, so each last row with an outcome was taken to end its episode.")
        marks = replace(marks, terminal=last & ~empty & ~marks.timeout)
    elif several and np.ptp(reward) and not np.diff(reward)[~last[:-1]].any():
        table.note(
            f"{shown(name)} never changes along a trajectory, and counts at every step. "
            "If it is one outcome for the whole, keep it on the last row only."
        )
    return replace(steps, marks=marks, reward=reward)
