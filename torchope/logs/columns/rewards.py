"""Rewards on every row whose outcome was seen, or one outcome for a whole trajectory."""

from dataclasses import replace

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs.columns.cells import require
from torchope.logs.columns.closing import Steps
from torchope.logs.columns.endings import EARLY
from torchope.logs.columns.roles import Roles
from torchope.logs.spelling import counted, shown


def complete_rewards(steps: Steps, mapped: Roles) -> Steps:
    steps = _with_unseen(steps)
    table, roles, order, marks, reward = steps.table, steps.roles, steps.order, steps.marks, steps.reward
    (name,), last, empty = roles["reward"], order.last, np.isnan(reward)
    ended, several = marks.terminal | marks.done, len(last) > 2 and not last.all()
    outcomes = several and empty[~last].all() and not empty.all()
    if outcomes:
        table.note(f"{shown(name)} is given only on last rows, so the others earn 0.")
        reward = np.where(empty & ~marks.terminal & ~(marks.done & ~marks.timeout), 0, reward)
    reward = np.where(marks.censored, 0, reward)
    if (lacking := np.isnan(reward)).any():
        hint = (
            "If these were lost to follow-up before the outcome was seen, add "
            f"env.columns.censored={shown(name)}, or name a column that marks them."
        )
        require(table, name, order.unsorted(reward), "a reward", also=hint if last[lacking].any() else "")
    alone = several and not reward[~last].any() and (reward != 0).sum() > 1
    open_ended = mapped.get("terminal") != [] and not ended.any()
    if open_ended and alone and not outcomes and roles["next_state"]:
        _doubt_events(steps, (reward != 0) & ~marks.cut)
    elif open_ended and (outcomes or alone):
        table.note("No ending is marked, so each last row with an outcome was taken to end its episode.")
        marks = replace(marks, terminal=last & ~empty & ~marks.cut)
        if not (roles["next_state"] or roles["timeout"] or "censored" in mapped):
            _doubt_event_free(steps, marks.terminal & (reward == 0))
    elif np.ptp(reward) and (reward[~last] != 0).sum() >= EARLY and not np.diff(reward)[~last[:-1]].any():
        table.doubt(
            f"{shown(name)} never changes along a trajectory, and counts at every step. "
            "If it is one outcome for the whole, keep it on the last row only.",
            "data",
        )
    steps = replace(steps, marks=marks, reward=reward)
    if outcomes and not roles["next_state"] and "censored" not in mapped:
        return _without_outcome(steps, last & empty & ~marks.cut)
    return steps


def _with_unseen(steps: Steps) -> Steps:
    """What the other roles say of the reward's empty cells."""
    table, roles, marks, reward = steps.table, steps.roles, steps.marks, steps.reward
    (name,) = roles["reward"]
    if name in roles["terminal"]:
        reward = np.where(np.isnan(reward) & marks.terminal, 0, reward)  # a competing event pays nothing
    if name in roles["censored"]:
        marks = replace(marks, censored=marks.censored | (np.isnan(reward) & steps.order.last))
    if marks.censored.all():
        raise TorchopeError(f"Every row of {table.source} is censored. Check env.columns.censored.")
    if given := int((np.nan_to_num(reward[marks.censored]) != 0).sum()):
        table.doubt(
            f"{shown(name)} holds an outcome on {counted(given, 'censored row')}, which was not used. If it "
            "was seen, and only what came after was not, mark those rows with env.columns.timeout.",
            "follow_up",
        )
    return replace(steps, marks=marks, reward=np.where(marks.censored, np.nan, reward))


def _doubt_events(steps: Steps, events: np.ndarray) -> None:
    """With next states, an outcome on a last row need not end it."""
    name, age = shown(steps.roles["reward"][0]), steps.order.age
    if (events & (age < age.max())).sum() >= EARLY:
        steps.table.doubt(
            f"{name} is earned only on last rows, yet no ending is marked, so they were taken to go on. If "
            f"it is an event that ends them, add env.columns.terminal={name}, or name a column of endings. "
            "If not, add 'env.columns.terminal=[]'."
        )


def _doubt_event_free(steps: Steps, event_free: np.ndarray) -> None:
    """At a common end of follow-up, both readings give the same risks."""
    name, age = shown(steps.roles["reward"][0]), steps.order.age
    if (early := int((event_free & (age < age.max())).sum())) >= EARLY:
        steps.table.doubt(
            f"{early:,} trajectories stop early with {name} at 0 and no flag, and were taken to have ended. "
            f"If they were lost to follow-up, and only the event ends one, add env.columns.terminal={name}. "
            "If nobody was censored, add 'env.columns.censored=[]'.",
            "follow_up",
        )


def _without_outcome(steps: Steps, lacking: np.ndarray) -> Steps:
    """These last rows lack the trajectory's one outcome, and have no flag to say why."""
    name, marks, age = shown(steps.roles["reward"][0]), steps.marks, steps.order.age
    if not lacking.any():
        return steps
    count, due = counted(int(lacking.sum()), "trajectory", "trajectories"), age[marks.terminal | marks.done]
    if len(due) and not np.ptp(due):
        steps.table.note(f"{name} is empty for {count}, which count as lost to follow-up.")
        return replace(steps, marks=replace(marks, censored=lacking & (age >= due[0])))
    steps.table.doubt(
        f"{name} is empty for {count}, which were taken to go on past their last row. If so, add "
        f"'env.columns.censored=[]'. If they may have ended there unseen, add env.columns.censored={name}.",
        "follow_up",
    )
    return steps
