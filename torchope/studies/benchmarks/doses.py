"""Actions that are measurements: the error against that of ignoring the confounder, and the intervals."""

from torchope.studies.benchmarks.cases import Case
from torchope.studies.benchmarks.figures import Figure, at_most, noted, often, quotient, share_of
from torchope.studies.benchmarks.trials import Sample, refusals, samples
from torchope.studies.store import Store

DOSE = Case("dose", {"trajectories": 200}, {"ratio": "kernel"})
PLAN = [
    (DOSE, 20),
    (DOSE.changed(drugs=2), 10),
    (Case("gym", {"task": "Pendulum-v1", "trajectories": 200}, {"ratio": "kernel"}), 10),
    (DOSE.changed(shape="humped").using(objective="discounted", gamma=0.9), 5),
    (DOSE.changed(shape="withheld", alpha=0.2), 5),
]


def measure(store: Store, seeds: int | None) -> list[Figure]:
    found = samples(store, PLAN, seeds, paired=True)
    outcomes = [outcome for sample in found for outcome in sample.outcomes()]
    excess = sum(sample.excess_width() * len(sample.outcomes()) for sample in found)
    return [
        *(figure for sample in found for figure in _judged(sample)),
        often("All: covered", sum(outcome.covered for outcome in outcomes), len(outcomes), 0.9),
        at_most("All: width / (3.92 × RMSE)", quotient(excess, len(outcomes)), 1.5),
        *refusals(found),
    ]


def _judged(sample: Sample) -> list[Figure]:
    outcomes, case = sample.outcomes(), sample.case
    covered, warned = sum(own.covered for own in outcomes), sum(bool(own.warnings) for own in outcomes)
    detail = f"{covered} of {len(outcomes)} covered, {warned} warned"
    return [
        share_of(f"{case}: RMSE / RMSE of `unadjusted`", sample.rmse(), sample.rmse("unadjusted"), 1 / 5),
        noted(f"{case}: width / (3.92 × RMSE)", sample.excess_width(), detail),
    ]
