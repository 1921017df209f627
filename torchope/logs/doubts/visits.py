"""Rows that may not be one step each: spells, visits spaced by need, and missed visits."""

from contextlib import suppress
from itertools import permutations

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.columns.clock import clocks
from torchope.logs.columns.closing import Steps
from torchope.logs.columns.roles import Roles
from torchope.logs.columns.spacing import GAP
from torchope.logs.doubts.association import decisions, explained, groups, sample
from torchope.logs.rows import Column, Rows
from torchope.logs.spelling import counted, shown

# A smaller share of the steps moves an estimate by less than its interval shows.
NOTABLE = 0.01
# The rows in which the ignored columns are searched for times.
SEARCHED = 2_000
_ONE_STEP = "If each row is one step however long, keep the rows in order and add 'env.columns.step=[]'."


def doubt_visits(steps: Steps, rows: Rows, mapped: Roles, ignored: list[str]) -> None:
    """Each of these causes also shows the signs of the next, so only the first is named."""
    if rows.length is not None:
        if cause := _missed(steps, rows.length):
            steps.table.doubt(
                f"{cause} If a stop is the last day that its row covers, add 1 to each.", "follow_up"
            )
    elif mapped.get("step") != [] and (
        cause := _spells(steps, ignored) or _by_need(steps, rows) or _missed(steps, np.ones_like(rows.state))
    ):
        steps.table.doubt(f"{cause} {_ONE_STEP}", "follow_up")


def _uneven(lengths: np.ndarray) -> np.ndarray:
    usual = np.median(lengths)
    return (lengths > GAP * usual) | (GAP * lengths < usual)


def _spells(steps: Steps, ignored: list[str]) -> str | None:
    table, order = steps.table.aside(), steps.order
    table.frame, last = table.frame.iloc[order.rows[:SEARCHED]], order.last[:SEARCHED]
    within, times = ~last[:-1], {}
    for name in steps.roles["step"] + ignored if within.any() else ():
        with suppress(TorchopeError):
            if (np.diff(ticks := clocks(table, name)[0].ticks)[within] > 0).all():
                times[name] = ticks
    for (start, begins), (stop, ends) in permutations(times.items(), 2):
        # The stop may be the last day that the row covers. And a spell may be followed by a break.
        lags, lengths = (begins[1:] - ends[:-1])[within], ends - begins
        lag = np.median(lags)
        if (lags == lag).mean() > 0.9 and lag in (0, 1) and (lengths >= 0).all():
            # An event cuts a last row short in any study.
            odd = _uneven(lengths + lag) & ~(last & (lengths < np.median(lengths)))
            if lengths.any() and odd.mean() > NOTABLE:
                return (
                    f"Rows run from {shown(start)} to {shown(stop)} and are of unequal length, but their "
                    f"length was not used. To count time, {'add 1 to each stop and ' * int(lag)}use "
                    f"env.columns.step={shown(start)} env.columns.stop={shown(stop)}."
                )
    return None


def _by_need(steps: Steps, rows: Rows) -> str | None:
    at = sample(~steps.order.last)
    waits = steps.order.stride[at + 1]
    if not len(at) or _uneven(waits).mean() <= NOTABLE:
        return None
    ranks, reward = pd.Series(waits).rank().to_numpy(), Column(steps.roles["reward"][0])
    causes = [*decisions(rows, at), (reward.name, groups(reward, rows.reward[at]))]
    share, name = max((explained(ranks, group), name) for name, group in causes)
    if share <= NOTABLE:
        return None
    return (
        f"The time to the next row in {shown(steps.roles['step'][0])} goes with {shown(name)}: visits were "
        "spaced by need, or missed for a reason. To count time, give each row's stop in a column for "
        "env.columns.stop."
    )


def _missed(steps: Steps, length: np.ndarray) -> str | None:
    order = steps.order
    missed = int((np.diff(order.step) - length[:-1])[~order.last[:-1]].sum())
    if (share := missed / (missed + length.sum())) <= NOTABLE:
        return None
    return (
        f"The gaps in the steps come to {counted(missed, 'missed visit')} ({share:.0%} of all), whose "
        "rewards were never logged. The estimate takes them to be like the logged ones, and overstates the "
        "risk of an ending if those are always logged. Add their rows if you can."
    )
