"""A simulated cohort study, and its true risks."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from torchope import Logs

VISITS, POPULATION = 5, 2_000_000


@dataclass(frozen=True)
class Cohort:
    """Treatment lowers the risk of an event. The frail are likelier to get it, if it is `confounded`."""

    people: int = 3_000
    confounded: bool = False
    measured: bool = False  # the severity is a measurement, and not one of three grades
    selective: bool = True  # the sicker leave sooner. About a fifth leave at each visit
    sexes: bool = False  # treatment does twice as much for women
    hospitals: int = (
        0  # of unequal size, if there are any. They differ in their risks and in what treatment does
    )

    def visits(self, random: np.random.Generator, people: int, always: int | None = None) -> pd.DataFrame:
        """With no one lost, under the logging policy or with one action `always`."""
        person, severity, visits = np.arange(people), random.integers(-1, 2, people).astype(float), []
        traits, usual, effect = self._people(random, people)
        for step in range(VISITS):
            size = len(person)
            frail = self.confounded * random.choice([-1, 1], size)
            action = random.random(size) < (expit(0.5 * severity + frail) if always is None else always)
            odds = usual[person] + 0.7 * severity + 0.8 * frail - effect[person] * action
            event = random.random(size) < expit(odds)
            proxies = {f"proxy_{name}": 1 * (random.random(size) < expit(2 * frail)) for name in "ab"}
            columns = {"trajectory": person, "step": step, "state": severity, "action": 1 * action}
            columns |= {"reward": 1 * event} | {name: values[person] for name, values in traits.items()}
            visits.append(pd.DataFrame(columns | (proxies if self.confounded else {})))
            severity = 0.6 * severity + 0.3 * frail + 0.4 * (0.5 - action) + 0.7 * random.normal(size=size)
            severity = severity if self.measured else severity.round().clip(-1, 1)
            person, severity = person[~event], severity[~event]
        return pd.concat(visits).sort_values(["trajectory", "step"], ignore_index=True)

    def logs(self, seed: int) -> Logs:
        """Half of those who leave do so before the visit's outcome is seen, and half after."""
        random = np.random.default_rng(seed)
        table = self.visits(random, self.people)
        draw = random.random(len(table)) / expit(-1.4 + 0.8 * self.selective * table["state"])
        table = table.assign(censored=draw < 0.5, leaves=draw < 1)
        table = table[table.groupby("trajectory")["leaves"].cumsum() == table["leaves"]].drop(
            columns="leaves"
        )
        table = table.assign(reward=table["reward"].mask(table["censored"]))
        roles = {"terminal": "reward", "censored": "censored"}
        return Logs.read(table, columns=roles | ({"cluster": "hospital"} if self.hospitals else {}))

    def _people(
        self, random: np.random.Generator, people: int
    ) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
        """Each one's fixed columns, log odds of an event, and fall in those under treatment."""
        traits, usual, effect = {}, np.full(people, -2.4), np.full(people, 0.8)
        if self.sexes:
            traits["state_woman"] = np.arange(people) % 2
            effect += 0.8 * traits["state_woman"]
        if self.hospitals:
            sizes = random.lognormal(0, 0.6, self.hospitals)
            traits["hospital"] = random.choice(self.hospitals, people, p=sizes / sizes.sum())
            shifts = random.normal(0, [[0.3], [0.6]], (2, self.hospitals))[:, traits["hospital"]]
            usual, effect = usual + shifts[0], effect + shifts[1]
        return traits, usual, effect


@cache
def true_risks(cohort: Cohort, action: int) -> np.ndarray:
    """By each visit, of the even-numbered people and of the odd, who are any women. [2, visits]"""
    cohort = replace(cohort, hospitals=cohort.hospitals and POPULATION)
    table = cohort.visits(np.random.default_rng(0), POPULATION, action)
    events = table.groupby([table["trajectory"] % 2, "step"])["reward"].sum().unstack().to_numpy()
    return events.cumsum(1) / (POPULATION / 2)


def true_risk(cohort: Cohort, action: int) -> float:
    return float(true_risks(cohort, action)[:, -1].mean())
