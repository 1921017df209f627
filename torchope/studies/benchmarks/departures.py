"""The default estimator where the paper's assumptions fail, beside seeing the confounder and ignoring it."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from torchope.studies.benchmarks.cases import CLINIC
from torchope.studies.benchmarks.figures import (
    Figure,
    at_most,
    below,
    noted,
    number,
    often,
    quotient,
    share_of,
)
from torchope.studies.benchmarks.trials import Sample, refusals, samples
from torchope.studies.store import Store

CLEAN, NOT_MARKOV = "clean", "not-markov"
DEPARTURES: dict[str, dict[str, Any]] = {
    CLEAN: {},
    "follows-state": {"follows_state": 1},
    "lasts": {"lasts": 0.8},
    "trait": {"trait": True},
    "follows-dose": {"follows_dose": 1},
    "reads-state": {"reads_state": 1},
    "sways": {"sways": 1},
    "shared-error": {"shared_error": 0.6},
    "baseline": {"trait": True, "baseline": True},
    "three-levels": {"levels": 3},
    "two-confounders": {"confounders": 2, "proxies": 4},
    "graded": {"graded": True, "measured": True},
    "moving": {"lasts": 0.8, "follows_state": 1, "follows_dose": 1},
    "charted": {"levels": 3, "measured": True, "reads_state": 1, "sways": 1, "shared_error": 0.3},
    "everything": {
        "graded": True,
        "measured": True,
        "lasts": 0.7,
        "follows_state": 1,
        "follows_dose": 1,
        "reads_state": 1,
        "sways": 1,
    },
    NOT_MARKOV: {"momentum": 1},
}
# The proxies read a second hidden cause of the reward more clearly than they read the confounder.
_MISLED = {"labeled": 0.2, "measured": True, "bystander": 2, "bystander_reward": 1}
_BY_RULE = {"trajectories": 300, "labeled": 0.04, "picked_by_rule": True}
LABELS: dict[str, dict[str, Any]] = {
    "at-random": _MISLED,
    "picked": _MISLED | {"picked": 1},
    "picked-lasting": _MISLED | {"picked": 1, "lasts": 0.8},
    "by-rule": _BY_RULE | {"proxies": 1},
    "by-rule-misled": _MISLED | _BY_RULE,
}
CASES = {"departures": DEPARTURES, "labels": LABELS}
SEEDS, LABEL_SEEDS = 20, 100


@dataclass(frozen=True)
class Contest:
    """Three estimators on the same logs."""

    name: str
    default: Sample
    shown: Sample
    ignoring: Sample


def measure(store: Store, seeds: int | None, cases: Sequence[str] = (), kernel: bool = False) -> list[Figure]:
    return judge_departures(_contests(store, DEPARTURES, seeds or SEEDS, cases, kernel))


def measure_labels(
    store: Store, seeds: int | None, cases: Sequence[str] = (), kernel: bool = False
) -> list[Figure]:
    return judge_labels(_contests(store, LABELS, seeds or LABEL_SEEDS, cases, kernel))


def _contests(
    store: Store, offered: dict[str, dict[str, Any]], seeds: int, cases: Sequence[str], kernel: bool
) -> list[Contest]:
    names = [name for name in offered if name in cases or not cases]
    base = CLINIC.using(ratio="kernel") if kernel else CLINIC
    arms = (base, base.using(latent="oracle"), base.using(latent="none"))
    plan = [(arm.changed(**offered[name]), seeds) for name in names for arm in arms]
    found = iter(samples(store, plan, None, paired=True))
    return [Contest(name, *(next(found) for _ in arms)) for name in names]


def judge_departures(contests: list[Contest]) -> list[Figure]:
    figures, pooled = [], []
    for contest in contests:
        name, default = contest.name, contest.default
        figures += _described(contest)
        if name == NOT_MARKOV:  # The model leaves it out, so only a warning is due.
            continue
        figures.append(share_of(f"{name}: RMSE / RMSE when shown", default.rmse(), contest.shown.rmse(), 2))
        figures += _intervals(contest, 16 / 20)
        if name == CLEAN:
            figures.append(_rarely(f"{name}: runs with a false `misfit`", _misfits(default), [default], 0.05))
        else:
            pooled.append(default)
    if pooled:
        figures.append(_pooled("Departures pooled: covered", pooled))
        excess = fmean(sample.excess_width() for sample in pooled)
        figures.append(at_most("Departures pooled: width / needed", excess, 1.5))
    return figures + _overall(contests)


def judge_labels(contests: list[Contest]) -> list[Figure]:
    figures = [figure for contest in contests for figure in _described(contest) + _intervals(contest, 0.9)]
    return figures + _overall(contests)


def _described(contest: Contest) -> list[Figure]:
    figures = []
    for arm in ("default", "shown", "ignoring"):
        sample: Sample = getattr(contest, arm)
        detail = (
            f"covered {_covered(sample)} of {_asked(sample)}, width {number(sample.excess_width())}, "
            f"silent {sample.silent_misses()}, misfit {_misfits(sample)}, {number(sample.seconds)} s"
        )
        figures.append(noted(f"{contest.name}, {arm}: RMSE", sample.rmse(), detail))
    return figures


def _intervals(contest: Contest, share: float) -> list[Figure]:
    """A run's intervals share its logs, so each policy is counted by itself."""
    sample = contest.default
    by_policy = zip(*filter(None, sample.runs), strict=True)
    worst = min((sum(outcome.covered for outcome in own) for own in by_policy), default=0)
    return [
        often(f"{contest.name}: covered, the worse policy", worst, len(sample.runs), share),
        at_most(f"{contest.name}: width / needed", sample.excess_width(), 1.5),
    ]


def _overall(contests: list[Contest]) -> list[Figure]:
    found = [contest.default for contest in contests]
    return [
        # A yardstick that is itself wrong would flatter the default.
        _pooled("Shown the confounder, pooled: covered", [contest.shown for contest in contests]),
        _rarely("Silent misses, all default runs", sum(map(Sample.silent_misses, found)), found, 0.01),
        *refusals(sample for one in contests for sample in (one.default, one.shown, one.ignoring)),
    ]


def _pooled(name: str, found: list[Sample]) -> Figure:
    return often(name, sum(map(_covered, found)), sum(map(_asked, found)), 0.92)


def _rarely(name: str, count: int, found: list[Sample], share: float) -> Figure:
    total = sum(bool(run) for sample in found for run in sample.runs)
    return below(name, quotient(count, total), share, f"{count} of {total}")


def _asked(sample: Sample) -> int:
    """The intervals that were asked for. A run that stopped with an error covers with none of its own."""
    return len(sample.runs) * len(sample.case.world.default_policies)


def _covered(sample: Sample) -> int:
    return sum(outcome.covered for outcome in sample.outcomes())


def _misfits(sample: Sample) -> int:
    return sum(any("misfit" in outcome.warnings for outcome in run) for run in sample.runs)
