"""Whether the 95% intervals hold the truth, how wide they are, and what they cost."""

from dataclasses import replace
from statistics import fmean, median

from torchope.studies.benchmarks.cases import DRIFT, GRIDWORLD, MODELWIN, WARD, Case
from torchope.studies.benchmarks.clocks import warm_up
from torchope.studies.benchmarks.figures import Figure, at_most, number, often, quotient, share_of
from torchope.studies.benchmarks.quests import LAKE, SPARSE
from torchope.studies.benchmarks.trials import Sample, refusals, samples
from torchope.studies.store import Record, Store, timed

_KERNEL_WARD = WARD.using(ratio="kernel")
PLAN = [
    *(
        (case.changed(trajectories=size), 100)
        for case in (MODELWIN.using(ratio="kernel"), GRIDWORLD.using(ratio="kernel"), WARD)
        for size in (100, 1000)
    ),
    (DRIFT, 30),
    (DRIFT.using(objective="discounted", gamma=0.9), 30),
    (_KERNEL_WARD.changed(trajectories=300, horizon=30).using(objective="discounted", gamma=0.9), 30),
    (_KERNEL_WARD.changed(discharge=0.2).using(objective="episode"), 30),
    (_KERNEL_WARD.changed(trajectories=1, horizon=10_000), 30),
]
# The share of runs to cover, by the full count of seeds.
NEEDED = {100: 90 / 100, 30: 26 / 30}
TIMED = (WARD, _KERNEL_WARD, DRIFT)
# One small case of each kind of world, with the latent model learned.
KINDS = [
    (case, 200) for case in (WARD.changed(trajectories=100), DRIFT.changed(trajectories=100), LAKE, SPARSE)
]


def measure(store: Store, seeds: int | None) -> list[Figure]:
    found = samples(store, PLAN, seeds)
    figures = [
        figure
        for sample, (_, count) in zip(found, PLAN, strict=True)
        for figure in judged(sample, NEEDED[count])
    ]
    for case, record in zip(TIMED, store.alone([case.job(interval_cost, 0) for case in TIMED]), strict=True):
        name = f"{case}: time with intervals / without"
        figures.append(share_of(name, record["full"], record["bare"], 2, " s"))
    return figures + refusals(found) + measure_kinds(store, seeds)


def measure_kinds(store: Store, seeds: int | None) -> list[Figure]:
    found = samples(store, KINDS, seeds, paired=True)
    figures = [figure for sample in found for figure in (*judged(sample, 0.91, 1.3), bias(sample))]
    covered = sum(outcome.covered for sample in found for outcome in sample.independent())
    pooled = often("All those kinds: covered", covered, sum(len(sample.runs) for sample in found), 0.93)
    return [*figures, pooled, *refusals(found)]


def bias(sample: Sample) -> Figure:
    """Of the policy that has most. Widths are medians, so that one wide interval excuses nothing."""
    outcomes = sample.outcomes()
    groups = [[one for one in outcomes if one.policy == name] for name in {one.policy for one in outcomes}]
    pairs = [(abs(fmean(one.error() for one in own)), median(one.width for one in own) / 2) for own in groups]
    error, reach = max(pairs, key=lambda pair: quotient(*pair), default=(0.0, 0.0))
    return share_of(f"{sample.case}: mean error / half-width", error, reach, 1 / 3)


def judged(sample: Sample, share: float, widest: float = 1.5) -> list[Figure]:
    outcomes = sample.independent()
    covered = often(f"{sample.case}: covered", sum(one.covered for one in outcomes), len(sample.runs), share)
    if len(policies := dict.fromkeys(one.policy for one in outcomes)) > 1:
        missed = [one.policy for one in outcomes if not one.covered]
        detail = ", ".join(f"{policy} {missed.count(policy)}" for policy in policies)
        covered = replace(covered, measured=f"{covered.measured} (misses: {detail})")
    single = replace(sample, runs=[outcomes])
    rmse, excess = single.rmse(), single.excess_width()
    return [covered, at_most(f"{sample.case}: width / (3.92 × RMSE)", excess, widest, f"RMSE {number(rmse)}")]


def interval_cost(case: Case, seed: int) -> Record:
    """Each side fits for itself, since a model keeps work from one evaluation for the next."""
    warm_up()
    logs, target = case.drawn(seed)
    _, bare = timed(lambda: case.fit(logs, seed)._estimate(target))
    _, full = timed(lambda: case.fit(logs, seed).evaluate(target))
    return {"full": full, "bare": bare}
