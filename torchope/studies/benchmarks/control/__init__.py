"""Control tasks: whether the intervals count the error of the values, and that error beside d3rlpy's FQE."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from statistics import fmean
from typing import Any

from torchope import fit
from torchope.policies import resolve
from torchope.studies.benchmarks.clocks import warm_up
from torchope.studies.benchmarks.control.tasks import GAMMA, SIZES, task_of
from torchope.studies.benchmarks.figures import Figure, noted, often, root_mean_square, seldom, share_of
from torchope.studies.benchmarks.peers.comparison import best_points
from torchope.studies.benchmarks.peers.runs import trained_peer
from torchope.studies.benchmarks.trials import Outcome
from torchope.studies.store import Job, Record, Store, timed

SEEDS, FIRST_SEED = 5, 100
TASKS = {name.partition("-")[0].lower(): name for name in ("Taxi", *SIZES)}
CASES = (*(f"{task}{kind}" for task in TASKS for kind in ("", "-pushed")), "fqe")
# FQE looks one step further ahead in every 100, so by the last it has seen all but 3% of the return.
FQE_LENGTH = 18_000, 1_000


def measure(store: Store, seeds: int | None, cases: Sequence[str] = (), kernel: bool = False) -> list[Figure]:
    def runs(case: str, count: int) -> list[Record]:
        truths, ratio = _truths(store, case), "kernel" if kernel else "game"
        chosen = range(FIRST_SEED, FIRST_SEED + count)
        return store.pooled(
            [Job(f"control/{case}/{ratio}-{seed}", trial, (case, seed, ratio, truths)) for seed in chosen]
        )

    figures, pooled = [], []
    for case in (case for case in CASES[:-1] if case in cases or not cases):
        records = runs(case, seeds or SEEDS)
        pooled += (found := [Outcome(**outcome) for record in records for outcome in record["outcomes"]])
        figures.append(_described(case, found, fmean(record["seconds"] for record in records)))
    if pooled:
        unbounded = [one for one in pooled if math.isinf(one.width)]
        honest = sum("overlap" in one.warnings if one in unbounded else one.covered for one in pooled)
        figures += [
            often("Covered, or unbounded under `overlap`", honest, len(pooled), 0.9),
            seldom("Unbounded", len(unbounded), len(pooled), 0.2),
            seldom("Silent misses", sum(one.silent_miss for one in pooled), len(pooled), 0.0199),
        ]
    for task in TASKS if "fqe" in cases or not cases else ():
        figures += _beside_fqe(store, task, runs(task, 1)[0])
    return figures


def trial(case: str, seed: int, ratio: str, truths: dict[str, float]) -> Record:
    """Calm logs are known to hide nothing."""
    warm_up()
    task, pushed = _task(case)
    logs, latent = task.simulate(seed), "neural" if pushed else "none"
    settings: dict[str, Any] = {"objective": "discounted", "gamma": GAMMA, "latent": latent, "ratio": ratio}
    found, seconds = timed(lambda: fit(logs, seed=seed, **settings).compare(task.asked(logs)))
    outcomes = [Outcome.of(replace(result, truth=truths[result.name])) for result in found.policies]
    return {"outcomes": list(map(asdict, outcomes)), "seconds": seconds}


def true_value(case: str, policy: str) -> Record:
    return {"truth": _task(case)[0].value(policy)}


def fitted_q(task: str, policy: str, environment: Path) -> Record:
    logs = (world := _task(task)[0]).simulate(FIRST_SEED)
    target = resolve(world.asked(logs)[policy], logs._rows, None)
    return trained_peer(logs, target, GAMMA, "d3rlpy", FIRST_SEED, FQE_LENGTH, environment)


def _task(case: str) -> tuple:
    name, _, pushed = case.partition("-")
    return task_of(TASKS[name], bool(pushed)), bool(pushed)


def _truths(store: Store, case: str) -> dict[str, float]:
    names = list(_task(case)[0].policies())
    records = store.pooled([Job(f"truths/{case}/{name}", true_value, (case, name)) for name in names])
    return {name: record["truth"] for name, record in zip(names, records, strict=True)}


def _described(case: str, found: list[Outcome], seconds: float) -> Figure:
    error, widths = root_mean_square(one.error() for one in found), sorted(one.width for one in found)
    detail = (
        f"covered {sum(one.covered for one in found)} of {len(found)}, median width "
        f"{widths[len(widths) // 2]:.3g}, warned {sum(bool(one.warnings) for one in found)}, {seconds:.0f} s"
    )
    return noted(f"{case}: RMSE", error, detail)


def _beside_fqe(store: Store, task: str, ours: Record) -> list[Figure]:
    """On the first seed's logs. FQE trains once for each target, as long as the truth shows to be best."""
    truths, environment = _truths(store, task), store.folder.resolve() / "peers-environment"
    records = store.alone(
        [Job(f"peers/{task}/{name}", fitted_q, (task, name, environment)) for name in truths]
    )
    if failure := next((record["failure"] for record in records if "failure" in record), None):
        return [Figure(f"{task}: d3rlpy", None, f"would not run: {failure}")]
    (best,) = best_points(
        [record | {"truth": truth} for record, truth in zip(records, truths.values(), strict=True)]
    )
    error = root_mean_square(Outcome(**outcome).error() for outcome in ours["outcomes"])
    return [
        share_of(f"{task}: RMSE / FQE's", error, best.error, 1),
        share_of(
            f"{task}: time / FQE's, at {best.steps:,} steps",
            ours["seconds"],
            len(truths) * best.seconds,
            1 / 3,
            " s",
        ),
    ]
