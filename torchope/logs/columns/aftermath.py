"""Rows that a subject still has after its trajectory is over."""

from dataclasses import replace

import numpy as np

from torchope.logs.columns.cells import absent
from torchope.logs.columns.closing import Steps
from torchope.logs.columns.endings import CHANCE, EARLY
from torchope.logs.spelling import counted, shown


def drop_aftermath(steps: Steps, idle: np.ndarray, may_end: bool) -> tuple[Steps, np.ndarray]:
    """The rows that are left, and which of them are `idle`: they have no action."""
    if steps.roles["trajectory"] or steps.order.subject[-1]:
        steps = _with_carried_event(steps, idle) if may_end else steps
        if (over := _over(steps, idle)).any():
            steps.table.note(
                f"Skipped {counted(int(over.sum()), 'row')} after a trajectory's ending or censoring."
            )
            steps, idle = steps.take(~over), idle[~over]
    order = steps.order
    if restarted := int((order.first[1:] & (np.diff(order.subject) == 0)).sum()):
        steps.table.note(
            f"Rows after an ending or a timeout start a new trajectory ({counted(restarted, 'time')})."
        )
    return steps, idle


def _with_carried_event(steps: Steps, idle: np.ndarray) -> Steps:
    """A reward that stays 1 may be one event, and surely is if nothing more is done after it."""
    table, roles, order, reward = steps.table, steps.roles, steps.order, steps.reward
    (name,), event = roles["reward"], reward == 1
    if name in roles["terminal"] or not (event | (reward == 0) | np.isnan(reward)).all():
        return steps
    after = order.after(event)
    carried, onsets = after & event, event & ~after & ~order.first
    if not carried.any() or not onsets.any() or (reward[after] == 0).any():
        return steps
    if idle[carried].all():
        # One such row is a closing row. More of them only fill the table.
        if not order.after(carried).any():
            return steps
        table.note(f"{shown(name)} is carried on after the event, which was taken to end the trajectory.")
        marks = replace(steps.marks, terminal=steps.marks.terminal | event)
        return replace(steps, roles=roles | {"terminal": [name, *roles["terminal"]]}, marks=marks)
    if onsets.sum() >= EARLY and event.mean() ** carried.sum() < CHANCE:
        table.doubt(
            f"{shown(name)} stays 1 once it is 1, and was counted again on "
            f"{counted(int(carried.sum()), 'row')}. "
            f"If it is carried forward after the event, add env.columns.terminal={shown(name)}. If each of "
            "those rows earns it anew, add 'env.columns.terminal=[]'.",
            "follow_up",
        )
    return steps


def _over(steps: Steps, idle: np.ndarray) -> np.ndarray:
    """After other endings, a subject's rows are its next episode."""
    roles, order, marks = steps.roles, steps.order, steps.marks
    if roles["reward"][0] in roles["terminal"] or len(roles["terminal"]) > 1:
        return order.after(marks.terminal | marks.censored)
    over, ended = order.after(marks.censored), marks.terminal | marks.done
    # A closing row has no action, and belongs to the trajectory that it closes.
    later = order.after(marks.cut) & ~(idle & ~order.first) & ~over
    if idle[later].all() and not np.nan_to_num(steps.reward[later]).any():
        return over
    if (ended[later].all() and not ended.all()) or _pads(steps, later):
        return over | later
    return over


def _pads(steps: Steps, later: np.ndarray) -> bool:
    """Whether these rows do and earn nothing, and bring all subjects to one length."""
    table, order = steps.table, steps.order
    lengths = np.unique(order.subject, return_counts=True)[1]
    if len(lengths) == 1 or np.ptp(lengths) or np.nan_to_num(steps.reward[later]).any():
        return False
    return all(absent(table, name, zero=True)[order.index][later].all() for name in steps.roles["action"])
