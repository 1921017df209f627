"""Rows that close a trajectory with no action: they only say what the last action led to."""

from dataclasses import dataclass, replace

import numpy as np

from torchope.logs.columns.actions import require_actions
from torchope.logs.columns.endings import Marks
from torchope.logs.columns.ordering import Order
from torchope.logs.columns.roles import Roles
from torchope.logs.spelling import counted
from torchope.logs.table import Table


@dataclass(frozen=True, eq=False)
class Steps:
    """A table, and its marks and rewards in order."""

    table: Table
    roles: Roles
    order: Order
    marks: Marks
    reward: np.ndarray

    def take(self, kept: np.ndarray) -> "Steps":
        """Only these of the ordered rows, which are whole trajectories or their beginnings."""
        table = replace(self.table, frame=self.table.frame.iloc[self.order.rows[kept]])
        return Steps(table, self.roles, self.order.take(kept), self.marks.at(kept), self.reward[kept])


def fold_closing_rows(steps: Steps, idle: np.ndarray) -> Steps:
    """Each one's state, flags and reward go to the row before. `idle` are the ordered rows with no action."""
    table, order = steps.table, steps.order
    closing, unused = _without_decision(steps, idle)
    if (stray := idle & ~closing & ~unused).any() or idle.all():
        require_actions(table, steps.roles["action"], order.unsorted(stray | idle.all()))
    if unused.any():
        table.note(f"Skipped {counted(int(unused.sum()), 'row')} outside any episode, with no action.")
    if not closing.any():
        return steps.take(~unused) if unused.any() else steps
    count = counted(int(closing.sum()), "row")
    table.note(f"A trajectory's last row only shows what the action before led to ({count}).")
    after = np.arange(len(closing)) + np.append(closing[1:], False)
    reward = _rewards(steps, closing, unused)
    # Censoring on a closing row hides the last action's outcome only if that is not given.
    carried = steps.marks.at(after)
    unseen = carried.censored & np.isnan(reward)
    marks = steps.marks | replace(carried, timeout=carried.timeout | carried.censored, censored=unseen)
    return replace(_with_next_states(steps, closing), marks=marks, reward=reward).take(~closing & ~unused)


def _without_decision(steps: Steps, idle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The closing rows, and the padding. One odd row among many is more likely a fault, or a total."""
    order, marks, empty = steps.order, steps.marks, np.isnan(steps.reward)
    ends = order.last & ~order.first
    if not idle.any() and ends.sum() > 1 and (empty == order.last).all() and not steps.roles["censored"]:
        idle = empty  # their action only fills the cell
    if not idle.any():
        return idle, idle
    closing = idle & ends
    unused = (np.bincount(order.trajectory, ~idle) == 0)[order.trajectory] & (empty | (steps.reward == 0))
    ended = ends & (marks.terminal | marks.done)
    if closing.sum() > 1 and (closing[ends].mean() > 0.5 or (ended.any() and closing[ended].all())):
        return closing & ~unused, unused
    plain = empty & (marks.cut | bool(steps.roles["step"]) | (closing.sum() > 1))
    return closing & plain & ~unused, unused & plain


def _rewards(steps: Steps, closing: np.ndarray, unused: np.ndarray) -> np.ndarray:
    table, order, reward = steps.table, steps.order, steps.reward.copy()
    before, amounts = np.append(closing[1:], False), np.nan_to_num(reward)
    opening = order.first & ~unused
    earned = amounts[closing].any()
    on_arrival = (np.isnan(reward[opening]).all() and not np.isnan(reward[closing]).any()) or (
        earned and not amounts[opening].any()
    )
    if on_arrival and closing[order.last & ~unused].all() and amounts[~closing].any():
        table.note("Rewards start on each trajectory's second row, so each went to the action before it.")
        return np.append(reward[1:], np.nan)
    if earned and (reward[closing] == reward[before]).all():
        table.note("The reward on those rows repeats the one before, and was counted once.")
        return reward
    if earned:
        table.note("The reward on those rows was added to that of the last action.")
    reward[before] = np.where(np.isnan(reward[closing]), reward[before], amounts[before] + reward[closing])
    return reward


def _with_next_states(steps: Steps, closing: np.ndarray) -> Steps:
    table, roles, order = steps.table, steps.roles, steps.order
    after = order.unsorted(np.append(order.rows[1:], 0))
    shown = order.follows & closing if roles["next_state"] else order.follows
    taken = order.unsorted(np.append(shown[1:], False))
    names = roles["next_state"] or [f"the next row's {name}" for name in roles["state"]]
    frame = table.frame.copy(deep=False)
    for state, name in zip(roles["state"], names, strict=True):
        values = table.column(state).iloc[after].set_axis(frame.index).where(taken)
        if roles["next_state"]:
            given = table.column(name)
            if not (lacking := given.isna().to_numpy() & taken).any():
                continue
            values = given.astype(object).where(~lacking, values.astype(object))
        frame[name] = values
    return replace(steps, table=replace(table, frame=frame), roles=roles | {"next_state": names})
