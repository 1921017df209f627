"""Time and error at ten times the rows, and peak memory on the largest logs."""

import math
import sys

from torchope.studies.benchmarks.cases import DRIFT, WARD, Case
from torchope.studies.benchmarks.clocks import warm_up
from torchope.studies.benchmarks.figures import Figure, at_most, below, number, quotient
from torchope.studies.benchmarks.store import Record, Store
from torchope.studies.benchmarks.trials import Sample, refusals, trial

ROWS = (100_000, 1_000_000)
GROWTH = ((WARD, 5), (DRIFT, 3))
MEMORY = ((WARD, 10_000_000), (DRIFT.changed(dimensions=20), 1_000_000))


def measure(store: Store, seeds: int | None) -> list[Figure]:
    figures = [figure for case, count in GROWTH for figure in _growth(store, case, seeds or count)]
    for case, rows in MEMORY:
        (record,) = store.alone([_sized(case, rows).job(peak_memory, 0)], fresh=True)
        detail = f"{number(_seconds([record]))} s"
        figures.append(below(f"{case}: peak GB at {rows:,} rows", record["gigabytes"], 4, detail))
        figures += refusals([Sample.of(_sized(case, rows), [record])])
    return figures


def _sized(case: Case, rows: int) -> Case:
    return case.changed(trajectories=rows // case.world.horizon)


def _growth(store: Store, case: Case, seeds: int) -> list[Figure]:
    sizes = [_sized(case, rows) for rows in ROWS]
    records = [store.alone([size.job(timed_trial, seed) for seed in range(seeds)]) for size in sizes]
    found = list(map(Sample.of, sizes, records))
    (quick, slow), (rough, fine) = map(_seconds, records), (sample.rmse() for sample in found)
    span = f"at {ROWS[1]:,} rows / at {ROWS[0]:,}"
    return [
        at_most(f"{case}: time {span}", quotient(slow, quick), 10, f"{number(slow)} s / {number(quick)} s"),
        below(f"{case}: RMSE {span}", quotient(fine, rough), 1, f"{number(fine)} / {number(rough)}"),
        *refusals(found),
    ]


def _seconds(records: list[Record]) -> float:
    times = [record["fit_seconds"] + record["evaluate_seconds"] for record in records if record["outcomes"]]
    return quotient(math.fsum(times), len(times))


def timed_trial(case: Case, seed: int) -> Record:
    warm_up()
    return trial(case, seed)


def peak_memory(case: Case, seed: int) -> Record:
    """Of the whole process, so it counts the libraries and the simulation too."""
    import resource

    record = trial(case, seed)
    unit = 1 if sys.platform == "darwin" else 1024
    return record | {"gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9}
