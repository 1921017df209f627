"""Whole commands, what Lightning adds to a step, one more policy, and the balancing against a dense solve."""

import tempfile
from pathlib import Path
from statistics import median
from typing import Any

import torchope
from torchope.studies.benchmarks import balancing, commands, steps
from torchope.studies.benchmarks.cases import DRIFT, GRIDWORLD, WARD, Case
from torchope.studies.benchmarks.clocks import warm_up
from torchope.studies.benchmarks.figures import Figure, at_least, at_most, share_of
from torchope.studies.store import Job, Record, Store, timed

SEEDS = 3
# With its length given, a game takes all its steps.
STEPS = ((WARD.using(ratio_steps=1_000), 3), (DRIFT.using(ratio_steps=600), 1))
POLICIES = ((WARD, ("treat", "wait")), (GRIDWORLD, (0.1, 0.2)))


def measure(store: Store, seeds: int | None) -> list[Figure]:
    figures = commands.measure(store, seeds) + _balancing_figures(store)
    for case, count in STEPS:
        records = store.alone([case.job(steps.step_times, seed) for seed in range(seeds or count)])
        for module in records[0]:
            ours, bare = (1000 * median(one[module][key] for one in records) for key in ("trainer", "bare"))
            figures.append(share_of(f"{case}: a step of the {module} / a bare one", ours, bare, 1.5, " ms"))
    for world, policies in POLICIES:
        case = world.using(ratio="kernel")
        records = store.alone([case.job(one_more, seed, policies) for seed in range(seeds or SEEDS)])
        more, fit = (median(record[key] for record in records) for key in ("more", "fit"))
        figures.append(share_of(f"{case}: one more policy / fitting", more, fit, 1 / 20, " s"))
    return figures


def _balancing_figures(store: Store) -> list[Figure]:
    (record,) = store.alone([Job("balancing", balancing.compare)])
    name = f"Balancing at {balancing.DISTINCT:,} distinct rows"
    dense, ours = record["dense_seconds"], record["seconds"]
    return [
        share_of(f"{name}: the dense solve's time / ours", dense, ours, 100, " s", at_least),
        at_most(f"{name}: largest difference in a weight", record["difference"], 1e-6),
    ]


def one_more(case: Case, seed: int, policies: tuple[Any, Any]) -> Record:
    warm_up()
    logs = case.world.simulate(seed)
    first, second = (case.target(policy, logs) for policy in policies)
    model, fit = timed(case.fit, logs, seed)
    with tempfile.TemporaryDirectory() as scratch:
        model.save(Path(scratch, "model.ckpt"))
        loaded = torchope.load(Path(scratch, "model.ckpt"))
    return {"fit": fit, "first": timed(loaded.evaluate, first)[1], "more": timed(loaded.evaluate, second)[1]}
