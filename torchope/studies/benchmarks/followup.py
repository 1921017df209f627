"""Cohorts that lose people on the way, and logs in which one trajectory is far longer than the rest."""

from collections.abc import Sequence
from dataclasses import asdict
from statistics import fmean

import numpy as np
import pandas as pd

from torchope import Logs, fit
from torchope.base.settings import LINKS
from torchope.logs.storage import to_frame
from torchope.studies.benchmarks.cohorts import VISITS, Cohort, true_risk, true_risks
from torchope.studies.benchmarks.figures import Figure, at_most, noted, often, quotient, root_mean_square
from torchope.studies.benchmarks.trials import Outcome
from torchope.studies.store import Job, Record, Store
from torchope.worlds import make

SEEDS = 100
COHORTS = {
    "dropout": Cohort(),
    "dropout-measured": Cohort(measured=True),
    "dropout-confounded": Cohort(confounded=True),
    "dropout-measured-confounded": Cohort(confounded=True, measured=True),
}
# For all that a study reports. The latent model's form is given, as the search for it has its own suite.
STUDIES = {"curves": Cohort(confounded=True, sexes=True), "clusters": Cohort(hospitals=20)}
FORM = {"kind": "discrete", "levels": 2} | dict.fromkeys(LINKS, False)
CASES = (*COHORTS, *STUDIES, "kaplan-meier", "one-long")


def measure(store: Store, seeds: int | None, cases: Sequence[str] = (), kernel: bool = False) -> list[Figure]:
    figures, ratio = [], "kernel" if kernel else "game"
    for case in (name for name in CASES if name in cases or not cases):
        if case in STUDIES:
            jobs = [Job(f"followup/{case}/{seed}", study, (case, seed)) for seed in range(seeds or SEEDS)]
            figures += _study_figures(case, store.pooled(jobs))
            continue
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


def study(case: str, seed: int) -> Record:
    """For each kind of figure, a truth, an estimate and an interval of each that the result holds."""
    cohort = STUDIES[case]
    model = fit(cohort.logs(seed), seed=seed, **(FORM if cohort.confounded else {"latent": "none"}))
    policies = [lambda states, action=action: np.full(len(states), action) for action in (1, 0)]
    by = "woman" if cohort.sexes else None
    found = model.compare(policies, objective="horizon", horizon=VISITS, by=by).to_dict()
    entries, treated, untreated = (
        [*found["policies"], found["differences"][0]],
        *(true_risks(cohort, action) for action in (1, 0)),
    )
    parts: dict[str, list] = {"values": [], "curves": [], "groups": []}
    bands = []
    for entry, truth in zip(entries, (treated, untreated, treated - untreated), strict=True):
        points = list(zip(truth.mean(0), entry["curve"], strict=True))
        parts["values"].append((truth[:, -1].mean(), entry))
        parts["curves"] += points
        parts["groups"] += zip(truth[:, -1], entry["groups"] or (), strict=False)
        bands.append(all(point["band"][0] <= risk <= point["band"][1] for risk, point in points))
    parts["ratios"] = [(treated[:, -1].mean() / untreated[:, -1].mean(), entries[2]["ratio"])]
    return {
        "parts": {
            kind: [[float(truth), part["estimate"], *part["interval"]] for truth, part in pairs]
            for kind, pairs in parts.items()
            if pairs
        },
        "bands": [bool(held) for held in bands],
        "warned": any(policy["warnings"] for policy in found["policies"]),
    }


def _study_figures(case: str, records: list[Record]) -> list[Figure]:
    figures = []
    for kind in records[0]["parts"]:
        truth, estimate, low, high = np.array([record["parts"][kind] for record in records], dtype=float).T
        covered, rmse = (low <= truth) & (truth <= high), np.sqrt(np.square(estimate - truth).mean(1))
        excess = float(((high - low).mean(1) / (3.92 * rmse)).mean())
        figures += [
            often(f"{case}: {kind} covered", int(covered.sum()), covered.size, 0.93),
            at_most(f"{case}: {kind}, width / (3.92 × RMSE)", excess, 1.3),
        ]
    bands = [held for record in records for held in record["bands"]]
    return [
        *figures,
        often(f"{case}: bands that hold their whole curve", sum(bands), len(bands), 0.92),
        noted(f"{case}: runs with a warning", sum(record["warned"] for record in records)),
    ]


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
