"""Whether bounds with no proxy hold the truth at a world's true strength, and what they cost.

Also whether one proxy, which pins nothing down, gives an interval that holds and is narrower than they are.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from statistics import fmean
from typing import Any

import numpy as np
from scipy.special import logit

from torchope import Logs
from torchope.estimators.bounds.worst import shifts
from torchope.model.bounding import PLOTTED, Bounding, policy_residuals
from torchope.model.scale import Scale
from torchope.policies import Target
from torchope.studies.benchmarks.cases import DRIFT, WARD, Case
from torchope.studies.benchmarks.clocks import warm_up
from torchope.studies.benchmarks.figures import Figure, below, noted, often, share_of
from torchope.studies.benchmarks.quests import LAKE, SPARSE, QuestCase
from torchope.studies.benchmarks.trials import Outcome
from torchope.studies.store import Record, Store, timed


@dataclass(frozen=True)
class Timed(Case):
    def target(self, policy: Any, logs: Logs) -> Target:
        return self.world.over_horizon(policy, logs, self.settings["horizon"])


_WARD = WARD.changed(trajectories=50, confounding=0.4).using(latent="none", ratio="kernel")
PLAN = [
    (_WARD, 200),
    (_WARD.changed(confounding=1.0), 200),
    (_WARD.using(objective="discounted", gamma=0.9), 200),
    (_WARD.changed(trajectories=500, discharge=0.2).using(objective="episode"), 200),
    (Timed(**vars(_WARD)).using(objective="horizon", horizon=10), 200),
    (DRIFT.changed(trajectories=30, confounding=0.4).using(latent="none", ratio="kernel"), 40),
]
LONGER, LONGER_SEEDS = (
    20,
    12,
)  # times the trajectories, and runs to average, for bounds with no sampling error
TIMED = (WARD, DRIFT)
_LAKE = LAKE.changed(proxies=1)
ONE_PROXY = [
    (_LAKE, 40),
    (_LAKE.changed(accuracy=0.6), 20),
    (SPARSE.changed(proxies=1), 20),
]


def measure(store: Store, seeds: int | None) -> list[Figure]:
    figures = []
    for case, count in PLAN:
        runs = store.pooled([case.job(bounded, seed) for seed in range(seeds or count)])
        longer = case.changed(trajectories=LONGER * case.options["trajectories"])
        plain = [
            run["bounds"] for run in store.pooled([longer.job(bare, seed) for seed in range(LONGER_SEEDS)])
        ]
        policies = len(case.world.default_policies)
        figures += judged(case, runs, [np.mean(plain[own::policies], 0) for own in range(policies)])
    for case, record in zip(TIMED, store.alone([case.job(cost, 0) for case in TIMED]), strict=True):
        figures.append(
            share_of(f"{case}: share of the time in bounds", record["bounds"], record["all"], 0.1, " s")
        )
    return figures + measure_one_proxy(store, seeds)


def measure_one_proxy(store: Store, seeds: int | None) -> list[Figure]:
    figures = []
    for case, count in ONE_PROXY:
        runs = store.pooled([case.job(unidentified, seed) for seed in range(seeds or count)])
        outcomes, rival = [Outcome(**run["outcome"]) for run in runs], fmean(run["bounds"] for run in runs)
        warned = sum("identification" in one.warnings for one in outcomes)
        name = f"{case}: width / that of bounds with no proxy at strength {runs[0]['strength']:.2g}"
        figures += [
            often(f"{case}: warns of `identification`", warned, len(runs), 0.9),
            often(f"{case}: covered", sum(one.covered for one in outcomes), len(runs), 0.9),
            share_of(name, fmean(one.width for one in outcomes), rival, 1, judge=below),
        ]
    return figures


def unidentified(case: QuestCase, seed: int) -> Record:
    logs, target = case.drawn(seed)
    behaviour = case.world.rules.behaviour
    strength = _strength(behaviour, behaviour.mean(1))
    bounds = case.using(latent="none").fit(logs, seed).evaluate(target, strength=strength).bounds
    assert bounds is not None
    outcome = asdict(Outcome.of(case.fit(logs, seed).evaluate(target)))
    return {
        "outcome": outcome,
        "strength": strength,
        "bounds": float(np.ptp(np.array(bounds.interval, float))),
    }


def judged(case: Case, runs: list[Record], limits: Sequence[Sequence[float]]) -> list[Figure]:
    """The truth may lie well inside, so the sampling error is tested against the bounds of far longer logs.

    The policies take the seeds in turn, in `runs` as in `limits`.
    """
    wanted = [limits[seed % len(limits)] for seed in range(len(runs))]
    ends = list(zip((run["bounds"] for run in runs), wanted, strict=True))
    held = sum(run["bounds"][0] <= run["truth"] <= run["bounds"][1] for run in runs)
    reached = sum(int(own[0] <= limit[0]) + int(limit[1] <= own[1]) for own, limit in ends)
    excess = fmean((own[1] - own[0]) / (limit[1] - limit[0]) for own, limit in ends)
    name = f"{case} at strength {runs[0]['strength']:.2g}"
    return [
        often(f"{name}: hold the truth", held, len(runs), 0.95),
        often(f"{name}: ends beyond those of longer logs", reached, 2 * len(runs), 0.95),
        noted(f"{name}: width / that of longer logs", excess),
    ]


def true_strength(case: Case, logs: Logs) -> float:
    oracle = case.world.oracle(logs)
    return _strength(oracle.behaviour, oracle.prior @ oracle.behaviour)


def _strength(behaviour: np.ndarray, usual: np.ndarray) -> float:
    by_level = behaviour.swapaxes(0, 1)[:, usual > 0]
    return float(np.exp(abs(logit(by_level) - logit(usual[usual > 0])).max()))


def bounded(case: Case, seed: int) -> Record:
    logs, target = case.drawn(seed)
    strength = true_strength(case, logs)
    result = case.fit(logs, seed).evaluate(target, strength=strength)
    assert result.bounds is not None
    low, high = result.bounds.interval
    ends = [-np.inf if low is None else low, np.inf if high is None else high]
    return {"strength": strength, "truth": result.truth, "bounds": ends}


def bare(case: Case, seed: int) -> Record:
    """The bounds with no allowance for sampling error."""
    logs, target = case.drawn(seed)
    model = case.fit(logs, seed)
    found = policy_residuals(model._fitted, model._settings, target, blind=False)
    assert found is not None
    down, up = shifts(found, [true_strength(case, logs)]).plain[:, 0].tolist()
    value = model._estimate(target)
    return {"bounds": [value - down, value + up]}


def cost(case: Case, seed: int) -> Record:
    """A default run, and then its bounds alone once more."""
    warm_up()
    logs, _ = case.drawn(seed)
    targets = [case.target(policy, logs) for policy in case.world.default_policies]
    model, fitting = timed(case.fit, logs, seed)
    _, first = timed(model.compare, targets)
    fitted, logging = model._fitted, model._logging[model._settings]
    policies = [replace(logging, key=target.name) for target in targets]

    def again() -> None:
        bounding = Bounding.of(fitted, fitted.settings, targets, policies, Scale.of(fitted))
        for policy in policies:
            bounding.intervals(PLOTTED, policy)
            bounding.reversing_strength(policy, logging)

    return {"bounds": timed(again)[1], "all": fitting + first}
