"""Whether warnings fire on planted faults, keep quiet on healthy logs, and come with every large miss."""

from importlib.util import find_spec

from torchope.studies.benchmarks import accuracy, coverage, drift
from torchope.studies.benchmarks.cases import DRIFT, PAPER_GRIDWORLD, WARD, Case
from torchope.studies.benchmarks.figures import Figure, often, seldom
from torchope.studies.benchmarks.trials import Sample, refusals, samples
from torchope.studies.store import Store

SEEDS, GYM_SEEDS = 20, 3
FAULTS = (
    ("overlap", PAPER_GRIDWORLD),
    ("identification", WARD.changed(proxies=0).using(ratio="kernel")),
    ("persistence", WARD.changed(alpha=0.5).using(ratio="kernel", lasts=False)),
    ("convergence", WARD.using(ratio_steps=10)),
    ("convergence", WARD.using(latent_steps=100, ratio="kernel")),
    ("convergence", DRIFT.using(latent_steps=100, ratio="kernel")),
)
GYM = Case("gym", settings={"objective": "episode"})


def healthy_plan() -> list[tuple[Case, int]]:
    """Every case of the other statistical suites that has no fault, once, at its largest count of seeds."""
    plan = sorted([*accuracy.PLAN, *drift.PLAN, *coverage.PLAN], key=lambda entry: entry[1])
    faulty = [case for _, case in FAULTS]
    return list({str(case): (case, count) for case, count in plan if case not in faulty}.values())


def measure(store: Store, seeds: int | None) -> list[Figure]:
    faulty = samples(store, [(case, SEEDS) for _, case in FAULTS], seeds)
    healthy = samples(store, healthy_plan(), seeds)
    gym = samples(store, [(GYM, GYM_SEEDS)] if find_spec("gymnasium") else [], seeds)
    figures = [
        often(f"`{code}` fires on {sample.case}", sample.warned(code), len(sample.runs), 0.9)
        for (code, _), sample in zip(FAULTS, faulty, strict=True)
    ]
    for world in dict.fromkeys(sample.case.env for sample in healthy):
        own = [sample for sample in healthy if sample.case.env == world]
        figures.append(false_alarms(f"Healthy runs with any warning, `{world}`", own))
    everything = [*faulty, *healthy, *gym]
    worlds = len({sample.case.env for sample in everything})
    return [
        *figures,
        silent_misses(f"Silent misses, all runs in {worlds} worlds", everything),
        silent_misses("Silent misses, the runs with a planted fault", faulty),
        *refusals(everything),
    ]


def false_alarms(name: str, found: list[Sample]) -> Figure:
    runs = [run for sample in found for run in sample.runs if run]
    return seldom(name, sum(any(outcome.warnings for outcome in run) for run in runs), len(runs), 0.1)


def silent_misses(name: str, found: list[Sample]) -> Figure:
    runs = [run for sample in found for run in sample.runs if run]
    return seldom(name, sum(map(Sample.silent_misses, found)), len(runs), 0.02)
