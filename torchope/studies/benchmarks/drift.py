"""Continuous states: the headline's error against that of ignoring the confounder."""

import math

from torchope.studies.benchmarks import values
from torchope.studies.benchmarks.cases import DRIFT
from torchope.studies.benchmarks.figures import Figure, often, share_of
from torchope.studies.benchmarks.trials import Outcome, Sample, refusals, samples
from torchope.studies.store import Store

PLAN = [(case, 10) for case in (DRIFT, DRIFT.changed(dimensions=20), DRIFT.changed(confounding=0))]


def measure(store: Store, seeds: int | None) -> list[Figure]:
    narrow, wide, unconfounded = found = samples(store, PLAN, seeds)
    return [
        *_confounded(narrow, 1 / 10),
        *_confounded(wide, 1 / 5),
        _against_unadjusted(unconfounded, "RMSE", unconfounded.rmse(), 1.5),
        *refusals(found),
        *values.measure(store, seeds),
    ]


def _confounded(sample: Sample, limit: float) -> list[Figure]:
    worst = max((abs(outcome.error()) for outcome in sample.outcomes()), default=math.nan)
    pairs = [run for run in sample.runs if len(run) == 2]
    backwards = sum(ranked_backwards(*pair) for pair in pairs)
    return [
        often(f"{sample.case}: runs that `unadjusted` ranks backwards", backwards, len(pairs), 1),
        _against_unadjusted(sample, "RMSE", sample.rmse(), limit),
        _against_unadjusted(sample, "largest error", worst, 1 / 3),
    ]


def _against_unadjusted(sample: Sample, name: str, error: float, limit: float) -> Figure:
    return share_of(f"{sample.case}: {name} / RMSE of `unadjusted`", error, sample.rmse("unadjusted"), limit)


def ranked_backwards(first: Outcome, second: Outcome) -> bool:
    true_gap = first.truth - second.truth
    return true_gap * (true_gap + first.error("unadjusted") - second.error("unadjusted")) < 0
