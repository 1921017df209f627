"""Whether the 95% intervals hold the truth, how wide they are, and what they cost."""

from dataclasses import replace

from torchope.studies.benchmarks.cases import DRIFT, GRIDWORLD, MODELWIN, WARD, Case
from torchope.studies.benchmarks.clocks import warm_up
from torchope.studies.benchmarks.figures import Figure, at_most, number, often, share_of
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
    return figures + refusals(found)


def judged(sample: Sample, share: float) -> list[Figure]:
    outcomes = sample.independent()
    covered = often(f"{sample.case}: covered", sum(one.covered for one in outcomes), len(sample.runs), share)
    if len(policies := dict.fromkeys(one.policy for one in outcomes)) > 1:
        missed = [one.policy for one in outcomes if not one.covered]
        detail = ", ".join(f"{policy} {missed.count(policy)}" for policy in policies)
        covered = replace(covered, measured=f"{covered.measured} (misses: {detail})")
    single = replace(sample, runs=[outcomes])
    rmse, excess = single.rmse(), single.excess_width()
    return [covered, at_most(f"{sample.case}: width / (3.92 × RMSE)", excess, 1.5, f"RMSE {number(rmse)}")]


def interval_cost(case: Case, seed: int) -> Record:
    """Each side fits for itself, since a model keeps work from one evaluation for the next."""
    warm_up()
    logs, target = case.drawn(seed)
    _, bare = timed(lambda: case.fit(logs, seed)._estimate(target))
    _, full = timed(lambda: case.fit(logs, seed).evaluate(target))
    return {"full": full, "bare": bare}
