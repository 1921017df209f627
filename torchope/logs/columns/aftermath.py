"""Rows that a subject still has after its trajectory is over."""

from dataclasses import replace

import numpy as np

from torchope.logs.columns.cells import absent
from torchope.logs.columns.closing import Steps
from torchope.logs.columns.endings import EARLY
from torchope.logs.columns.spacing import CHANCE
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
    if not (event | (reward == 0) | np.isnan(reward)).all():
        return steps
    after = order.after(event)
    carried, onsets = after & event, event & ~after & ~order.first
    if not carried.any() or (reward[after] == 0).any():
        return steps
    if name in roles["terminal"]:
        if not onsets.any() and not event.all() and (carried & ~idle).sum() >= EARLY:
            table.doubt(
                f"{shown(name)} is 1 on all rows of a trajectory or on none, so every event was taken to "
                "come on the first step. If it is one outcome for the whole, keep it on the last row only.",
                "follow_up",
            )
        return steps
    if idle[carried].all():
        # One such row is a closing row. More of them only fill the table.
        if event[~idle].all() or not order.after(carried).any():
            return steps
        table.note(f"{shown(name)} is carried on after the event, which was taken to end the trajectory.")
        marks = replace(steps.marks, terminal=steps.marks.terminal | event)
        return replace(steps, roles=roles | {"terminal": [name, *roles["terminal"]]}, marks=marks)
    again = int((carried & ~order.after(steps.marks.cut)).sum())
    if onsets.sum() >= EARLY and event.mean() ** again < CHANCE:
        table.doubt(
            f"{shown(name)} stays 1 once it is 1, and was counted again on {counted(again, 'row')}. "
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
    """Whether these rows do and earn nothing, and have no state or bring all subjects to one length."""
    table, roles, order = steps.table, steps.roles, steps.order
    if np.nan_to_num(steps.reward[later]).any():
        return False
    lengths = np.unique(order.subject, return_counts=True)[1]
    names = roles["action"] + (roles["state"] if len(lengths) == 1 or np.ptp(lengths) else [])
    return all(absent(table, name, zero=True)[order.index][later].all() for name in names)
