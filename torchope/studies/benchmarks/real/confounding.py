"""Confounded logs from real people, with a known gain of treating over not treating.

The data set stands for the population, and a run draws people from it with replacement. Each is treated
with a chance that follows the hidden cause. In a trial, someone with the same state and cause who was
randomised to that arm takes their place. As in rejection sampling, states and causes keep their shares.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchope.studies.benchmarks.real.sources import Study

STRATUM = ["state", "confounder"]
SWAY = 0.3  # the chance of treatment runs from ½ less this to ½ plus this


@dataclass(frozen=True, eq=False)
class Drawn:
    table: pd.DataFrame  # logs, with the `confounder` on every row
    picked: np.ndarray  # the rows of the people whose confounder is looked up
    truth: float

    @property
    def hidden(self) -> pd.DataFrame:
        return self.table.drop(columns="confounder")

    @property
    def labelled(self) -> pd.DataFrame:
        return self.table.assign(confounder=self.table["confounder"].where(self.picked))


def draw(study: Study, seed: int, sway: float = SWAY) -> Drawn:
    random, people = np.random.default_rng(seed), study.people()
    if study.effect is None:
        people = people[people.groupby(STRATUM)["action"].transform("nunique") == 2]
    people = people.reset_index(drop=True)
    rank = people["confounder"].rank().to_numpy()
    chance = 0.5 + sway * (2 * (rank - rank.min()) / np.ptp(rank) - 1)
    rows_of = list(people.groupby(people.get("trajectory", people.index)).indices.values())
    chosen = [rows_of[person] for person in random.integers(len(rows_of), size=study.size)]
    rows, person = np.concatenate(chosen), np.repeat(np.arange(study.size), list(map(len, chosen)))
    action = (random.random(len(rows)) < chance[rows]).astype(int)
    if study.effect is None:
        table, truth = people.iloc[_stand_ins(people, rows, action, random)], trial_gain(people)
    else:
        table, truth = people.iloc[rows], study.effect
        table = table.assign(action=action, reward=table["reward"] + truth * action)
    table = table.assign(trajectory=person).reset_index(drop=True)
    if len(rows) == study.size:
        table = table.assign(terminal=1)
    return Drawn(table, (random.random(study.size) < study.labelled)[person], truth)


def trial_gain(people: pd.DataFrame) -> float:
    """The difference between the arms within each stratum, averaged over the people."""
    means = people.groupby([*STRATUM, "action"])["reward"].mean().unstack()
    return float(np.average(means[1] - means[0], weights=people.groupby(STRATUM).size()))


def _stand_ins(
    people: pd.DataFrame, rows: np.ndarray, action: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    stratum = people.groupby(STRATUM).ngroup().to_numpy()
    cell, wanted = 2 * stratum + people["action"].to_numpy(), 2 * stratum[rows] + action
    counts = np.bincount(cell)
    return cell.argsort(kind="stable")[(counts.cumsum() - counts)[wanted] + random.integers(counts[wanted])]
