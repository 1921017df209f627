"""Whole commands, imports included, each timed in turn with the one that it is set against."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median

from torchope.studies.benchmarks.clocks import wall_time
from torchope.studies.benchmarks.departures import DEPARTURES
from torchope.studies.benchmarks.figures import Figure, share_of
from torchope.studies.store import Job, Record, Store

ROUNDS = 3
IMPORTS = ("-c", "import torch, lightning")
TRAIN, EVALUATE = (("-m", "torchope", command, "out=run") for command in ("train", "evaluate"))
SEARCHES = (
    "follows-state",
    "lasts",
    "trait",
    "shared-error",
    "three-levels",
    "two-confounders",
    "graded",
    "moving",
    "everything",
)
# The number of actions in each world, for ten policies that give the last one ever more.
ACTIONS = {"ward": 2, "drift": 3}
POLICY = """
def policy{number}(states):
    return [[(1 - {chance}) / {others}] * {others} + [{chance}]] * len(states)
"""


def measure(store: Store, seeds: int | None) -> list[Figure]:
    def ratio(name: str, limit: float, jobs: list[Job]) -> Figure:
        records = store.alone(jobs)
        timed, against = (median(own[side] for own in records) for side in ("timed", "against"))
        return share_of(name, timed, against, limit, " s")

    def jobs(name: str, rounds: int, function: Callable[..., Record], *arguments: object) -> list[Job]:
        return [Job(f"commands/{name}-{seed}", function, arguments) for seed in range(seeds or rounds)]

    figures = [
        ratio(
            "`train env=gridworld` / importing torch and lightning",
            2,
            jobs("gridworld", ROUNDS, _pair, (*TRAIN, "env=gridworld"), IMPORTS),
        )
    ]
    for world in ACTIONS:
        figures.append(
            ratio(
                f"`evaluate` on `{world}`: ten policies / one",
                3,
                jobs(f"ten-{world}", 1, _ten_policies, world),
            )
        )
    for name in SEARCHES:
        keys = (f"env.{key}={value}" for key, value in DEPARTURES[name].items())
        clean = (*TRAIN, "env=clinic")
        figures.append(
            ratio(
                f"`train` on the clinic: `{name}` / `clean`", 3, jobs(name, 1, _pair, (*clean, *keys), clean)
            )
        )
    return figures


def _pair(timed: tuple[str, ...], against: tuple[str, ...]) -> Record:
    return {"timed": wall_time(*timed), "against": wall_time(*against)}


def _ten_policies(world: str) -> Record:
    with tempfile.TemporaryDirectory() as scratch:
        wall_time(*TRAIN[:-1], f"env={world}", f"out='{scratch}/run'")
        rules, others = Path(scratch, "rules.py"), ACTIONS[world] - 1
        rules.write_text(
            "".join(POLICY.format(number=own, chance=(own + 3) / 20, others=others) for own in range(10))
        )
        policies = [f"'{rules}:policy{own}'" for own in range(10)]
        ten, one = (
            (*EVALUATE, f"checkpoint='{scratch}/run'", f"policy=[{','.join(own)}]")
            for own in (policies, policies[:1])
        )
        return _pair(ten, one)
