"""Trajectories that may stop elsewhere, or for another reason, than the roles say."""

from contextlib import suppress

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.columns.cells import absent, flags
from torchope.logs.columns.closing import Steps
from torchope.logs.columns.endings import EARLY
from torchope.logs.columns.roles import Roles, likely
from torchope.logs.columns.spacing import CHANCE
from torchope.logs.doubts.association import explained
from torchope.logs.rows import Rows
from torchope.logs.spelling import counted, shown

# Zeros are padding if they give way to anything else this much less often once they have begun.
STICKING = 3


def doubt_stopping(steps: Steps, rows: Rows, mapped: Roles, ignored: list[str]) -> None:
    _ignored_subjects(steps, mapped, ignored)
    if "censored" not in mapped and mapped.get("terminal") != []:
        _ignored_flags(steps, rows, ignored)
    _censored_survivors(steps, rows)
    _padding(steps, rows)


def _ignored_subjects(steps: Steps, mapped: Roles, ignored: list[str]) -> None:
    table, roles, order = steps.table, steps.roles, steps.order
    if "trajectory" in mapped or roles["trajectory"] or roles["next_state"]:
        return
    with suppress(TorchopeError, TypeError):
        if name := likely("trajectory", ignored):
            changes = np.diff(pd.factorize(table.column(name))[0][order.index]) != 0
            if (joined := int((changes & order.follows[1:]).sum())) >= EARLY and not changes.all():
                table.doubt(
                    f"{shown(name)} was ignored, and changes {joined:,} times within what was taken for a "
                    f"trajectory. If it names them, add env.columns.trajectory={shown(name)}. If not, add "
                    "'env.columns.trajectory=[]'.",
                    "follow_up",
                )


def _ignored_flags(steps: Steps, rows: Rows, ignored: list[str]) -> None:
    table, order = steps.table, steps.order
    early = order.last & (order.age < order.age.max()) & ~rows.terminal & ~steps.marks.cut
    for name in ignored if early.sum() >= EARLY else ():
        with suppress(TorchopeError):
            if table.column(name).head(1_000).astype(str).nunique() > 3:
                continue
            marked = flags(table.aside(), name)[order.index]
            count = int((marked & early).sum())
            if count >= EARLY and order.last[marked].all() and order.last.mean() ** count < CHANCE:
                table.doubt(
                    f"{shown(name)} was ignored, yet marks only last rows, {count:,} of them with no ending. "
                    f"If their outcome was not seen, add env.columns.censored={shown(name)}. If it was, name "
                    "the column under env.columns.timeout, or under env.columns.terminal if it ends them.",
                    "follow_up",
                )


def _censored_survivors(steps: Steps, rows: Rows) -> None:
    """Survival analysis calls those who reach the study's end censored, though their outcome was seen."""
    final = steps.order.age == steps.order.age.max()
    event, seen = rows.terminal & (rows.reward != 0), final & rows.seen
    if not (steps.marks.censored[final].any() and event[~final].any() and rows.terminal[seen].all()):
        return
    # In a course of fixed length all end there too, but the event is no likelier than before.
    count, expected = max(event[seen].sum(), 1), seen.sum() * event[~final].mean()
    chance = min(np.e * expected / count, 1) ** count  # Chernoff's bound on so many events
    if event[seen].any() and not np.ptp(rows.reward[event]) and chance < CHANCE:
        steps.table.doubt(
            "On the last step every row is an ending or is censored, so the risk there comes out as certain. "
            "Those who reached the end of follow-up with no event were seen: give them a reward of 0, and "
            "do not mark them as censored.",
            "follow_up",
        )


def _padding(steps: Steps, rows: Rows) -> None:
    """A true state of zeros is left as readily after several steps as after one."""
    table, order = steps.table, steps.order
    blank, within = (rows.reward == 0) & ~order.first, ~order.last[:-1]
    if np.ptp(np.bincount(order.trajectory)) or (blank & order.last).sum() < EARLY:
        return
    # What is fixed for a trajectory, such as the age at its start, may stay in its padding.
    moving = [np.diff(values[rows.state])[within].any() for values in rows.own_states().T]
    for name in steps.roles["action"] + [*np.array(steps.roles["state"], dtype=object)[moving]]:
        blank &= absent(table, name, zero=True)[order.index]
    at = np.flatnonzero(blank & ~order.last)
    left, lasting = ~blank[at + 1], blank[at - 1]
    if not any(moving) or (padded := int((blank & order.last).sum())) < EARLY or 0.5 ** len(at) >= CHANCE:
        return
    if not left.any() or (
        explained(left.astype(float), lasting) and STICKING * left[lasting].mean() < left[~lasting].mean()
    ):
        table.doubt(
            f"{counted(padded, 'trajectory', 'trajectories')} close with rows whose state, action and reward "
            "are all zero, which were taken as steps. If that is padding, delete it, or mark each last true "
            "row in a column for env.columns.terminal or env.columns.timeout.",
            "follow_up",
        )
