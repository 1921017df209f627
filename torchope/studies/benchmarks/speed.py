"""The default run on a table and on a panel, ten policies against one, and the whole command."""

from statistics import median

import numpy as np

from torchope.studies.benchmarks.cases import DRIFT, WARD, Case
from torchope.studies.benchmarks.clocks import wall_time, warm_up
from torchope.studies.benchmarks.figures import Figure, noted, share_of
from torchope.studies.store import Job, Record, Store, timed

SEEDS, POLICIES = 3, 10
PANEL = Case("panel", settings={"objective": "horizon", "horizon": 20})
COMMANDS = {
    "train": ("-m", "torchope", "train", "env=gridworld"),
    "imports": ("-c", "import torch, lightning"),
}


def measure(store: Store, seeds: int | None) -> list[Figure]:
    def medians(jobs: list[Job]) -> dict[str, float]:
        records = store.alone(jobs)
        return {key: median(record[key] for record in records) for key in records[0]}

    figures, chosen = [], range(seeds or SEEDS)
    for case in (WARD, DRIFT, PANEL):
        times = medians([case.job(one_and_ten, seed) for seed in chosen])
        figures += [
            noted(f"{case}: CPU seconds of `fit`", times["fit"]),
            share_of(f"{case}: ten policies / one", times["ten"], times["one"], 3, " s"),
        ]
    times = medians([Job(f"commands/gridworld-{seed}", commands) for seed in chosen])
    name = "`train env=gridworld` / importing torch and lightning"
    return [*figures, share_of(name, times["train"], times["imports"], 2, " s")]


def one_and_ten(case: Case, seed: int) -> Record:
    """Each side has a fit of its own, since a model keeps work from one evaluation for the next."""
    warm_up()
    logs, record = case.world.simulate(seed), {}
    for name, count in (("one", 1), ("ten", POLICIES)):
        model, record["fit"] = timed(case.fit, logs, seed)
        policies = [_leaning(len(logs._rows.actions), (place + 3) / 20) for place in range(count)]
        record[name] = timed(model.compare, policies)[1]
    return record


def commands() -> Record:
    return {name: wall_time(*words) for name, words in COMMANDS.items()}


def _leaning(actions: int, last: float) -> object:
    chances = [(1 - last) / (actions - 1)] * (actions - 1) + [last]
    return lambda states: np.tile(chances, (len(states), 1))
