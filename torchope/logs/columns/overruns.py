"""Recordings that go on after the episode has ended, as those of D4RL's AntMaze do.

There `terminals` is true on every step at the goal, and the ant is reset only by the time limit. If an ending
did reset the world, the row after it would be like any first row, and unrelated to the row before.
"""

from dataclasses import replace

import numpy as np

from torchope.logs.columns.cells import flags
from torchope.logs.columns.roles import Roles
from torchope.logs.spelling import column_key, counted, shown
from torchope.logs.table import Table

CHANCE = 1e-3


def without_overruns(table: Table, roles: Roles, mapped: Roles) -> Table:
    """For rows that only their flags divide into episodes."""
    if roles["trajectory"] or roles["step"] or len(roles["terminal"]) != 1:
        return table
    name, aside = roles["terminal"][0], table.aside()
    ended = flags(aside, name)
    cut = flags(aside, roles["timeout"][0]) if roles["timeout"] else np.zeros_like(ended)
    passed = np.flatnonzero((ended & ~cut)[:-1])  # endings that have a row after them
    if not ended[passed + 1].any():
        return table
    from scipy.stats import fisher_exact  # slow to import, and seldom needed

    period = _period(cut)
    first = np.arange(len(table)) % period == 0 if period else np.append(True, cut[:-1])
    passed = passed[~first[passed + 1]]
    counts = [[own.sum(), (~own).sum()] for own in (ended[passed + 1], ended[first])]
    lingers = fisher_exact(counts, "greater").pvalue < CHANCE
    if lingers and period:
        before = np.cumsum(ended) - ended
        overrun = before > before[first][np.cumsum(first) - 1]
        table.note(
            f"{shown(name)} is true on runs of rows while the recording goes on to its limit of {period:,} "
            f"steps. Each episode ends at the first, and the rest was left out "
            f"({counted(int(overrun.sum()), 'row')}). If nothing ends there, add 'env.columns.terminal=[]'."
        )
        return replace(table, frame=table.frame[~overrun])
    assumed = "terminal" not in mapped and column_key(name) == "terminals"
    if assumed and (lingers or (ended.mean() < 0.5 and _moves_on(table, roles["state"], passed))):
        table.doubt(
            f"{shown(name)} is true on runs of rows, and the rows after it do not look like new starts. Each "
            "was still taken for one. If the episode ends at the first, delete the rest of its rows. If it "
            f"goes on, add 'env.columns.terminal=[]'. If they are new starts, add "
            f"env.columns.terminal={shown(name)}."
        )
    return table


def _period(cut: np.ndarray) -> int:
    """The time limit, if its clock runs on through the endings, and otherwise 0."""
    gaps = np.diff(np.flatnonzero(cut), prepend=-1)
    return int(gaps.min()) if len(gaps) > 1 and not (gaps % gaps.min()).any() else 0


def _moves_on(table: Table, names: list[str], ends: np.ndarray) -> bool:
    """A sign test of whether the state after an ending is nearer to its own than to another's."""
    from scipy.special import bdtrc

    states = table.frame[names].select_dtypes("number")
    points = (states / states.std()).to_numpy(float)
    others = np.random.default_rng(0).permutation(ends)
    near, far = (np.nansum((points[ends + 1] - points[rows]) ** 2, axis=1) for rows in (ends, others))
    return bool(bdtrc((near < far).sum() - 1, (near != far).sum(), 0.5) < CHANCE)
