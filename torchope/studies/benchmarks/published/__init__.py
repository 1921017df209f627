"""Problems that others published, each beside the method that its field would use."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import cache, partial
from statistics import fmean, median
from typing import Any

import numpy as np
import pandas as pd

from torchope import fit
from torchope.studies.benchmarks.figures import Figure, below, noted, often, root_mean_square, share_of
from torchope.studies.benchmarks.published.designs import cui, demand, diaz, one_less, zivich
from torchope.studies.benchmarks.published.rivals import (
    bootstrapped,
    proximal_regression,
    sequential_regression,
)
from torchope.studies.benchmarks.trials import Outcome
from torchope.studies.store import Job, Record, Store

FIRST_SEED = 1_000
PRICES = np.linspace(10, 30, 10)
RECORD = 16.2  # of the median squared error on Demand, in Kompa and others 2022


def proximal_gain(design: Callable, rows: int, truth: float, seed: int) -> Record:
    table = design(rows, seed)
    found = _with_roles(table, seed).compare([_always(1), _always(0)])
    rival = bootstrapped(lambda at: np.diff(proximal_regression(table.iloc[at], np.arange(2))), rows, seed)
    return _record([truth], found.differences, rival, found.policies)


def demand_curve(seed: int) -> Record:
    table = demand(5_000, seed)
    found = _with_roles(table, seed).compare([_always(price) for price in PRICES]).policies
    rival = bootstrapped(lambda at: proximal_regression(table.iloc[at], PRICES), len(table), seed)
    return _record(_true_demands(), found, rival)


def modified_doses(seed: int) -> Record:
    def policy(states: pd.DataFrame, natural: np.ndarray) -> np.ndarray:
        return one_less(natural)

    def rival(at: np.ndarray) -> np.ndarray:
        return np.array([sequential_regression(states[at], actions[at], rewards[at, -1], one_less)])

    table = diaz(1_800, seed)
    states, actions, rewards = (
        table[name].to_numpy().reshape(-1, 4) for name in ("state", "action", "reward")
    )
    found = fit(table, objective="episode", latent="none", seed=seed).evaluate(policy)
    return _record([_true_risk()], [found], bootstrapped(rival, len(states), seed))


# Each with its count of seeds.
CASES: dict[str, tuple[Callable[[int], Record], int]] = {
    "zivich": (partial(proximal_gain, zivich, 500, -1.0), 200),
    "cui": (partial(proximal_gain, cui, 2_000, 2.0), 100),
    "demand": (demand_curve, 20),
    "diaz": (modified_doses, 100),
}


def measure(store: Store, seeds: int | None, cases: Sequence[str] = (), kernel: bool = False) -> list[Figure]:
    figures = []
    for case in (name for name in CASES if name in cases or not cases):
        trial, count = CASES[case]
        chosen = range(FIRST_SEED, FIRST_SEED + (seeds or count))
        figures += judge(
            case, store.pooled([Job(f"published/{case}/{seed}", trial, (seed,)) for seed in chosen])
        )
    return figures


def judge(case: str, records: list[Record]) -> list[Figure]:
    ours, theirs = ([Outcome(**one) for run in records for one in run[side]] for side in ("ours", "rival"))
    errors = [root_mean_square(one.error() for one in side) for side in (ours, theirs)]
    widths = [median(one.width for one in side) for side in (ours, theirs)]
    figures = [
        share_of(f"{case}: RMSE / the rival's", errors[0], errors[1], 1),
        often(f"{case}: covered", sum(one.covered for one in ours), len(ours), 0.93),
        noted(f"{case}: the rival covers", fmean(one.covered for one in theirs)),
        share_of(f"{case}: median width / the rival's", widths[0], widths[1], 1),
        noted(f"{case}: share with a warning", fmean(bool(one.warnings) for one in ours)),
    ]
    if case == "demand":
        squares = [fmean(Outcome(**one).error() ** 2 for one in run["ours"]) for run in records]
        figures.append(below(f"{case}: median squared error, against the record", median(squares), RECORD))
    return figures


def _record(
    truths: Sequence[float], ours: Sequence[Any], rival: np.ndarray, warned: Sequence[Any] = ()
) -> Record:
    """A difference has the warnings of the `warned` policies."""

    def outcome(truth: float, estimate: float, low: Any, high: Any, results: Sequence[Any] = ()) -> Record:
        codes = sorted({caution.code for result in results for caution in result.warnings})
        return asdict(Outcome("", truth, {"headline": estimate}, low, high, codes))

    pairs = zip(truths, ours, strict=True)
    return {
        "ours": [
            outcome(truth, one.estimate, one.interval[0], one.interval[1], warned or [one])
            for truth, one in pairs
        ],
        "rival": [outcome(truth, *figures) for truth, figures in zip(truths, rival.tolist(), strict=True)],
    }


def _with_roles(table: pd.DataFrame, seed: int) -> Any:
    sways = list(table.filter(like="proxy_z"))
    return fit(table, objective="episode", outcome_proxies=["proxy_w"], action_proxies=sways, seed=seed)


@cache
def _true_demands() -> list[float]:
    return [float(demand(1_000_000, 0, price)["reward"].mean()) for price in PRICES]


@cache
def _true_risk() -> float:
    return 4 * float(diaz(1_000_000, 0, intervene=True)["reward"].mean())


def _always(action: float) -> object:
    return lambda states: np.full(len(states), action)
