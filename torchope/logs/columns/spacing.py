"""How many steps lie between one row and the next."""

import numpy as np
import pandas as pd

from torchope.logs.columns.clock import Clock
from torchope.logs.rows import since_start
from torchope.logs.spelling import counted, listing

# Steps are regular if half of them are this close to the median: months and summer time are.
JITTER = 0.2
# A stride of over this many usual ones is a gap.
GAP = 1.5
# Whole numbers that sometimes go up by one are a count, unless they usually go up by more than this.
COUNTER_STRIDE = 5
# A pattern is put down to chance, unless that is less likely than this.
CHANCE = 0.01


def advances(strides: np.ndarray, unit: str | None, notes: list[str]) -> np.ndarray:
    """How many steps each stride is. More than one is a gap."""
    if not len(strides):
        return np.ones(0)
    usual = np.quantile(strides, 0.5, method="lower")
    if unit is None and strides.min() == 1 and usual <= COUNTER_STRIDE and not (strides % 1).any():
        usual = 1
    elif (np.abs(strides - usual) <= JITTER * usual).mean() >= 0.5:
        notes.append(f"Steps are {_spelled(usual, unit)} apart as a rule.")
    else:
        notes.append("Steps are unevenly spaced, so they only give the order, and no gaps were looked for.")
        return np.ones(len(strides))
    return np.where(strides > GAP * usual, np.rint(strides / usual), 1)


def planned_visits(clock: Clock, trajectory: np.ndarray, notes: list[str]) -> np.ndarray | None:
    """Each ordered row's place in an uneven schedule that the trajectories share, if there is one."""
    strides = np.diff(clock.ticks)[np.diff(trajectory) == 0]
    if not len(strides) or not trajectory[-1] or strides.max() <= GAP * strides.min():
        return None
    # A schedule is kept by the calendar, or from each one's first visit.
    for times in (clock.ticks, since_start(clock.ticks, trajectory)):
        values, index = np.unique(times, return_inverse=True)
        # Nobody comes on the very day, so times that are closer than any two visits are one.
        visit = np.append(0, np.cumsum(np.diff(values) > np.quantile(strides, 0.01) / 2))[index]
        due = pd.Series(times).groupby(visit).median().to_numpy()
        if _is_schedule(visit, due, trajectory):
            spelled = [_spelled(time - (due[0] if clock.unit else 0), clock.unit) for time in due[:9]]
            notes.append(
                f"The trajectories share a schedule of {counted(len(due), 'visit')} (at "
                f"{listing(spelled + [''] * (len(due) - 9))}). Each visit is one step, however long."
            )
            return visit if clock.unit is None else since_start(visit, trajectory)
    return None


def _is_schedule(visit: np.ndarray, due: np.ndarray, trajectory: np.ndarray) -> bool:
    """Whether most come to each visit, and more skip the times between than missed visits explain."""
    same = np.diff(trajectory) == 0
    if (np.diff(visit)[same] == 0).any():
        return False
    starts, stops = (
        np.bincount(visit[ends], minlength=len(due))
        for ends in (np.append(True, ~same), np.append(~same, True))
    )
    onward, came = np.cumsum(starts - stops), np.bincount(visit)
    missed = onward + stops - came
    # Where few are left, most may be absent by chance.
    if (missed - came > 3 * np.sqrt(missed + came)).any() or missed.sum() > came.sum():
        return False
    rate = (missed.sum() + 1) / ((missed + came - starts - stops).clip(0).sum() + 2)
    skipping = onward[:-1][np.diff(due) > GAP * np.diff(due).min()].max(initial=0)
    return bool(min(rate, 1) ** skipping * len(due) < CHANCE)


def _spelled(time: float, unit: str | None) -> str:
    if unit is None or not time:
        return f"{time:g}"
    return str(pd.Timedelta(time, unit)).removeprefix("0 days ").removesuffix(" 00:00:00")
