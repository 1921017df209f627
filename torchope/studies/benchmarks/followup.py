"""Cohorts that lose people on the way, and logs in which one trajectory is far longer than the rest."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cache
from statistics import fmean

import numpy as np
import pandas as pd
from scipy.special import expit

from torchope import Logs, fit
from torchope.logs.storage import to_frame
from torchope.studies.benchmarks.figures import Figure, at_most, noted, often, quotient, root_mean_square
from torchope.studies.benchmarks.trials import Outcome
from torchope.studies.store import Job, Record, Store
from torchope.worlds import make

SEEDS, VISITS, POPULATION = 100, 5, 2_000_000


@dataclass(frozen=True)
class Cohort:
    """Treatment lowers the risk of an event. The frail are likelier to get it, if it is `confounded`."""

    people: int = 3_000
    confounded: bool = False
    measured: bool = False  # the severity is a measurement, and not one of three grades
    selective: bool = True  # the sicker leave sooner. About a fifth leave at each visit

    def visits(self, random: np.random.Generator, people: int, always: int | None = None) -> pd.DataFrame:
        """With no one lost, under the logging policy or with one action `always`."""
        person, severity, visits = np.arange(people), random.integers(-1, 2, people).astype(float), []
        for step in range(VISITS):
            size = len(person)
            frail = self.confounded * random.choice([-1, 1], size)
            action = random.random(size) < (expit(0.5 * severity + frail) if always is None else always)
            event = random.random(size) < expit(-2.4 + 0.7 * severity + 0.8 * frail - 0.8 * action)
            proxies = {f"proxy_{name}": 1 * (random.random(size) < expit(2 * frail)) for name in "ab"}
            columns = {"trajectory": person, "step": step, "state": severity, "action": 1 * action}
            visits.append(
                pd.DataFrame(columns | {"reward": 1 * event} | (proxies if self.confounded else {}))
            )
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
        return Logs.read(table, columns={"terminal": "reward", "censored": "censored"})


@cache
def true_risk(cohort: Cohort, action: int) -> float:
    return cohort.visits(np.random.default_rng(0), POPULATION, action)["reward"].sum() / POPULATION


COHORTS = {
    "dropout": Cohort(),
    "dropout-measured": Cohort(measured=True),
    "dropout-confounded": Cohort(confounded=True),
    "dropout-measured-confounded": Cohort(confounded=True, measured=True),
}
CASES = (*COHORTS, "kaplan-meier", "one-long")


def measure(store: Store, seeds: int | None, cases: Sequence[str] = (), kernel: bool = False) -> list[Figure]:
    figures, ratio = [], "kernel" if kernel else "game"
    for case in (name for name in CASES if name in cases or not cases):
        jobs = [
            Job(f"followup/{case}/{ratio}-{seed}", trial, (case, seed, ratio))
            for seed in range(seeds or SEEDS)
        ]
        runs = [Outcome(**record) for record in store.pooled(jobs)]
        if case == "kaplan-meier":
            gaps = [3.92 * abs(run.error()) / run.width for run in runs]
            figures.append(
                often(f"{case}: within the interval", sum(run.covered for run in runs), len(runs), 1)
            )
            figures.append(
                noted(f"{case}: gap in standard errors", root_mean_square(gaps), f"at most {max(gaps):.2f}")
            )
            continue
        rmse, width = root_mean_square(run.error() for run in runs), fmean(run.width for run in runs)
        figures += [
            often(f"{case}: covered", sum(run.covered for run in runs), len(runs), 0.92),
            at_most(f"{case}: width / (3.92 × RMSE)", quotient(width, 3.92 * rmse), 1.5, f"RMSE {rmse:.3g}"),
            noted(f"{case}: runs with a warning", sum(bool(run.warnings) for run in runs)),
        ]
    return figures


def trial(case: str, seed: int, ratio: str) -> Record:
    if case == "one-long":
        return asdict(_one_long(seed, ratio))
    cohort, action = COHORTS.get(case, Cohort(selective=False)), seed % 2
    logs = cohort.logs(seed)
    model = fit(logs, seed=seed, latent="neural" if cohort.confounded else "none")
    comparison = model.compare(
        [lambda states: np.full(len(states), action)], objective="horizon", horizon=VISITS
    )
    if case == "kaplan-meier":
        logging = comparison.to_dict()["logging"]
        low, high = logging["interval"]
        return asdict(
            Outcome("logging", kaplan_meier(logs), {"headline": logging["estimate"]}, low, high, [])
        )
    result = comparison.policies[0]
    codes = [caution.code for caution in result.warnings]
    return asdict(
        Outcome(
            str(action), true_risk(cohort, action), {"headline": result.estimate}, *result.interval, codes
        )
    )


def kaplan_meier(logs: Logs) -> float:
    """The risk by the last visit."""
    return 1 - float((1 - to_frame(logs).groupby("step")["reward"].mean()).prod())


def _one_long(seed: int, ratio: str) -> Outcome:
    """The ward: 5,000 steps of one patient, and five of each of sixty more."""
    world = make("ward", trajectories=60, horizon=5)
    short, long = world.simulate(seed), make("ward", trajectories=1, horizon=5_000).simulate(10**6 + seed)
    logs = Logs.read(pd.concat([to_frame(short), to_frame(long).assign(trajectory=60)]))
    target = world.target(world.default_policies[seed % 2], logs)
    return Outcome.of(fit(logs, seed=seed, ratio=ratio).evaluate(target))
