"""Which rows end an episode, and which only end the recording."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchope.logs.columns.cells import absent, flags
from torchope.logs.columns.ordering import Order
from torchope.logs.columns.roles import ENDINGS, Roles
from torchope.logs.columns.spacing import CHANCE
from torchope.logs.spelling import counted, shown
from torchope.logs.table import Table

# Logs with no ending are doubted once this many trajectories, and this share of them, stop early.
EARLY, EARLY_SHARE = 3, 0.1


@dataclass(frozen=True, eq=False)
class Marks:
    """Each row's flags. `done` is an ending or a timeout, and does not say which."""

    terminal: np.ndarray
    timeout: np.ndarray
    done: np.ndarray
    censored: np.ndarray

    @property
    def cut(self) -> np.ndarray:
        return self.terminal | self.timeout | self.done | self.censored

    def at(self, index: np.ndarray | slice) -> Marks:
        return Marks(*(marked[index] for marked in vars(self).values()))

    def __or__(self, other: Marks) -> Marks:
        return Marks(*map(np.logical_or, vars(self).values(), vars(other).values()))


def read_marks(table: Table, roles: Roles, reward: np.ndarray) -> Marks:
    """Any of a role's columns marks a row. Censoring by the reward's column waits for the rows' order."""
    censored = np.zeros(len(table), dtype=bool)
    for name in roles["censored"]:
        if name not in roles["reward"]:
            censored |= _censoring(table, name, reward)
    marked = (
        np.any([np.zeros_like(censored), *(flags(table, name, censored) for name in roles[role])], axis=0)
        for role in ENDINGS
    )
    terminal, timeout, done = (rows & ~censored for rows in marked)
    return Marks(terminal, timeout, done, censored)


def _censoring(table: Table, name: str, reward: np.ndarray) -> np.ndarray:
    """R's lmtp writes 1 for those who are still seen. Where the outcomes are shows which way it runs."""
    marked, earned = flags(table, name, np.isnan(reward)), np.nan_to_num(reward) != 0
    if earned.any() and marked[earned].all():
        table.note(f"Every outcome lies where {shown(name)} is 1, so 1 was read as seen and 0 as censored.")
        return ~marked & ~absent(table, name)
    return marked


def settle(
    table: Table, roles: Roles, mapped: Roles, order: Order, marks: Marks
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that end an episode, and the censored, where that cannot be known. `marks` are in order."""
    last, unknown = order.last, np.zeros(len(order.last), dtype=bool)
    lengths = _lengths(order)
    terminal = marks.terminal if roles["terminal"] else marks.terminal | (marks.done & ~marks.timeout)
    if roles["done"] and not (roles["terminal"] or roles["timeout"]):
        name, limit = shown(roles["done"][0]), lengths.max()
        if "terminal" in mapped:
            # Some of these ended too. To keep them as timeouts would understate the chance of an ending.
            unknown[last] = (lengths == limit) & marks.done[last]
            table.note(
                f"At the time limit of {counted(limit, 'step')}, {name} does not tell an ending from a "
                f"timeout, so those rows count as censored ({int(unknown.sum()):,})."
            )
        elif _is_limit(lengths, marks.done[last]):
            terminal[last] &= lengths < limit
            if terminal.any():
                unknown[last] = lengths == limit
            taken = (
                "taken as censored, and the earlier ones for endings"
                if terminal.any()
                else "taken for timeouts"
            )
            table.doubt(
                f"{name} may mark a time limit: it stops all {int((lengths == limit).sum()):,} episodes that "
                f"last {limit:,} steps. Those last rows were {taken}. If nothing would have come after, add "
                f"env.columns.terminal={name}. If they were cut short, add env.columns.timeout={name}. If "
                "they were cut short and the shorter ones ended, add both."
            )
        elif marks.done.any():
            table.note(f"{name} was taken for endings, since the episodes' lengths show no time limit.")
    unknown |= marks.censored
    return terminal & ~unknown, unknown


def _lengths(order: Order) -> np.ndarray:
    return order.age[order.last] + 1


def _is_limit(lengths: np.ndarray, done: np.ndarray) -> bool:
    """Whether more episodes stop on the last step than the rate of endings before it accounts for."""
    limit = int(lengths.max())
    if limit == 1 or not done[lengths == limit].all():
        return False

    def rate(after: int) -> float:
        ended = done & (after < lengths) & (lengths < limit)
        return ended.sum() / (lengths.clip(after, limit - 1) - after).sum()

    # The rate may rise with the step. And some episode is always the longest, so one is not counted.
    chance = max(rate(0), rate(limit - 1 - max(1, limit // 4)))
    return bool(chance ** ((lengths == limit).sum() - 1) < CHANCE)


def doubt_unexplained(table: Table, roles: Roles, order: Order, marks: Marks) -> None:
    """A column of endings that holds none has often lost them with each episode's last row."""
    if not (names := roles["terminal"] or roles["done"]) or (marks.terminal | marks.done).any():
        return
    lengths = _lengths(order)
    early = int(((lengths < lengths.max()) & ~marks.cut[order.last]).sum())
    if early >= max(EARLY, EARLY_SHARE * len(lengths)):
        table.doubt(
            f"{shown(names[0])} marks no ending, yet {early:,} of the {len(lengths):,} trajectories stop "
            "early. If their last rows were deleted, put them back: a last row needs no action or reward. "
            f"Or set {shown(names[0])} to 1 on the last row of each episode that ended. If none ended, add "
            "'env.columns.terminal=[]'."
        )
