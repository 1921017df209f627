"""What Lightning adds to a step, what one more policy costs, and the balancing against a dense solve."""

import tempfile
from pathlib import Path
from statistics import median
from typing import Any

from torchope.studies.benchmarks.cases import DRIFT, GRIDWORLD, WARD, Case
from torchope.studies.benchmarks.clocks import timed, warm_up
from torchope.studies.benchmarks.figures import Figure, at_least, at_most, number
from torchope.studies.benchmarks.store import Job, Record, Store

SEEDS = 3
STEPS = ((WARD, 3), (DRIFT, 1))
POLICIES = ((WARD, ("treat", "wait")), (GRIDWORLD, (0.1, 0.2)))


def measure(store: Store, seeds: int | None) -> list[Figure]:
    figures = _balancing_figures(store)
    for case, count in STEPS:
        records = store.alone([case.job(step_times, seed) for seed in range(seeds or count)])
        for module in records[0]:
            ours, bare = (median(record[module][key] for record in records) for key in ("trainer", "bare"))
            detail = f"{number(1000 * ours)} ms / {number(1000 * bare)} ms"
            figures.append(at_most(f"{case}: a step of the {module} / a bare one", ours / bare, 1.5, detail))
    for world, policies in POLICIES:
        case = world.using(ratio="kernel")
        records = store.alone([case.job(one_more, seed, policies) for seed in range(seeds or SEEDS)])
        more, fit = (median(record[key] for record in records) for key in ("more", "fit"))
        detail = f"{number(more)} s / {number(fit)} s"
        figures.append(at_most(f"{case}: one more policy / fitting", more / fit, 1 / 20, detail))
    return figures


def _balancing_figures(store: Store) -> list[Figure]:
    (record,) = store.alone([Job("balancing", _balancing)])
    name = f"Balancing at {record['distinct_rows']:,} distinct rows"
    detail = f"{number(record['dense_seconds'])} s / {number(record['seconds'])} s"
    return [
        at_least(f"{name}: the dense solve's time / ours", record["speedup"], 100, detail),
        at_most(f"{name}: largest difference in a weight", record["difference"], 1e-6),
    ]


def _balancing() -> Record:
    from torchope.studies.benchmarks import balancing

    return balancing.run()[0]


def step_times(case: Case, seed: int) -> Record:
    from torchope.studies.benchmarks.steps import compare

    warm_up()
    return compare(case, seed)


def one_more(case: Case, seed: int, policies: tuple[Any, Any]) -> Record:
    from torchope.model.model import load

    warm_up()
    logs = case.world.simulate(seed)
    first, second = (case.target(policy, logs) for policy in policies)
    model, fit = timed(case.fit, logs, seed)
    with tempfile.TemporaryDirectory() as scratch:
        model.save(Path(scratch, "model.ckpt"))
        loaded = load(Path(scratch, "model.ckpt"))
    return {"fit": fit, "first": timed(loaded.evaluate, first)[1], "more": timed(loaded.evaluate, second)[1]}
