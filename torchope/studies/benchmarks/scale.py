"""Time and error at ten times the rows, and peak memory on the largest logs."""

from collections.abc import Sequence

from torchope.base.hardware import peak_bytes
from torchope.studies.benchmarks.cases import CLINIC, DRIFT, WARD, Case
from torchope.studies.benchmarks.figures import Figure, below, number, share_of
from torchope.studies.benchmarks.trials import Sample, refusals, timed_sample, trial
from torchope.studies.store import Record, Store

ROWS = (100_000, 1_000_000)
GROWTH = ((WARD, 5), (DRIFT, 3))
MEMORY = {
    "table": (WARD, 10_000_000),
    "lasting": (CLINIC.changed(lasts=0.8), 10_000_000),
    "measured": (DRIFT.changed(dimensions=20), 1_000_000),
}
CASES = ("growth", *MEMORY)


def measure(store: Store, seeds: int | None, cases: Sequence[str] = (), kernel: bool = False) -> list[Figure]:
    figures = []
    for case, count in GROWTH if "growth" in (cases or CASES) else ():
        figures += _growth(store, case, seeds or count)
    for case, rows in (MEMORY[name] for name in MEMORY if name in (cases or CASES)):
        (record,) = store.alone([_sized(case, rows).job(peak_memory, 0)], fresh=True)
        sample = Sample.of(_sized(case, rows), [record])
        detail = f"{number(sample.seconds)} s"
        figures.append(below(f"{case}: peak GB at {rows:,} rows", record["gigabytes"], 4, detail))
        figures += refusals([sample])
    return figures


def _sized(case: Case, rows: int) -> Case:
    return case.changed(trajectories=rows // case.world.horizon)


def _growth(store: Store, case: Case, seeds: int) -> list[Figure]:
    found = [timed_sample(store, _sized(case, rows), seeds) for rows in ROWS]
    (small, large), span = found, f"at {ROWS[1]:,} rows / at {ROWS[0]:,}"
    return [
        share_of(f"{case}: time {span}", large.seconds, small.seconds, 10, " s"),
        share_of(f"{case}: RMSE {span}", large.rmse(), small.rmse(), 1, judge=below),
        *refusals(found),
    ]


def peak_memory(case: Case, seed: int) -> Record:
    """Of the whole process, so it counts the libraries and the simulation too."""
    return trial(case, seed) | {"gigabytes": peak_bytes() / 1e9}
