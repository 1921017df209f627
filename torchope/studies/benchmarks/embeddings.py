"""Embeddings and pictures as proxies and as states, over one linear world whose values are exact.

    U = ±1,   A ~ σ(0.5 S + 1.3 U)
    S' = 0.7 S + 0.7 (A − ½) − 0.3 U + 0.4 ε,   R = 0.6 S + A − 0.7 U + 0.5 ε

So a policy that acts with chance p earns 1.4 (p − ½) + p a step.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from torchope import fit
from torchope.studies.benchmarks.clocks import warm_up
from torchope.studies.benchmarks.figures import Figure, noted, often, root_mean_square, seldom, share_of
from torchope.studies.benchmarks.trials import Outcome
from torchope.studies.store import Job, Record, Store, timed

Random = np.random.Generator
View = Callable[[np.ndarray, Random], np.ndarray]  # from a number on each row
CHANCES, STEPS, LOUD = {"mostly": 0.8, "seldom": 0.2}, 100, 8


def faint(
    hidden: np.ndarray, random: Random, columns: int = 192, signal: float = 2.0, noise: float = 1.0
) -> np.ndarray:
    """Eight directions of standard deviation 14 that tell nothing, one of `signal` that does, and noise."""
    axes = np.linalg.qr(random.normal(size=(columns, LOUD + 1)))[0]
    factors = np.column_stack([14 * random.normal(size=(len(hidden), LOUD)), signal * hidden])
    return factors @ axes.T + noise * random.normal(size=(len(hidden), columns))


def buried(hidden: np.ndarray, random: Random, columns: int = 512) -> np.ndarray:
    """The variances fall as 1 / rank, and only one of the faintest directions tells."""
    parts = random.normal(size=(len(hidden), columns))
    parts[:, -50] = 0.45 * parts[:, -50] + 0.9 * hidden
    return parts / np.arange(1, columns + 1) ** 0.5 @ np.linalg.qr(random.normal(size=(columns, columns)))[0]


def mistaken(hidden: np.ndarray, random: Random) -> np.ndarray:
    """Every column reads one opinion, which is wrong on 15% of the rows."""
    return faint(np.where(random.random(len(hidden)) < 0.15, -hidden, hidden), random, signal=4.0)


def shapes(hidden: np.ndarray, random: Random, side: int = 16) -> np.ndarray:
    """A + or a × at a random place, in noise."""
    size = max(5, side // 4 | 1)
    down, across = np.abs(np.mgrid[:size, :size] - size // 2)
    stamps = np.stack([down * across == 0, down == across])
    pictures = 0.25 * random.normal(size=(len(hidden), side, side))
    corners = random.integers(side - size + 1, size=(len(hidden), 2))
    for picture, level, (top, left) in zip(pictures, hidden > 0, corners, strict=True):
        picture[top : top + size, left : left + size] += stamps[int(level)]
    return pictures


def spot(state: np.ndarray, random: Random, side: int = 16) -> np.ndarray:
    """A spot that lies as far across as the state says, at a random height."""
    places, height = np.linspace(-4, 4, side), random.uniform(-3, 3, len(state))
    distance = (places[:, None] - height[:, None, None]) ** 2 + (places - state[:, None, None]) ** 2
    return np.exp(-distance) + 0.05 * random.normal(size=distance.shape)


@dataclass(frozen=True)
class Design:
    """With no `proxy`, U has two plain readings."""

    proxy: View | None = None
    state: View | None = None
    graded: bool = False  # U is normal
    trajectories: int = 60
    seeds: int = 10

    def simulate(self, seed: int) -> dict[str, Any]:
        random, shape = np.random.default_rng(seed), (self.trajectories, STEPS)
        hidden = random.normal(size=shape) if self.graded else random.choice([-1.0, 1.0], shape)
        state, action = random.normal(size=(self.trajectories, STEPS + 1)), np.zeros(shape, np.int64)
        for step in range(STEPS):
            now, sway = state[:, step], hidden[:, step]
            action[:, step] = random.logistic(size=len(now)) < 0.5 * now + 1.3 * sway
            state[:, step + 1] = 0.4 * state[:, step + 1] + 0.7 * (now + action[:, step] - 0.5) - 0.3 * sway
        reward = random.normal(0.6 * state[:, :-1] + action - 0.7 * hidden, 0.5)
        if self.state:
            seen = self.state(state.ravel(), random)
            state = seen.reshape(*state.shape, *seen.shape[1:])
        hidden = hidden.ravel()
        return {
            "trajectory": np.arange(self.trajectories).repeat(STEPS),
            "state": np.concatenate(state[:, :-1]),
            "action": action.ravel(),
            "reward": reward.ravel(),
            "next_state": np.concatenate(state[:, 1:]),
            "proxy": self.proxy(hidden, random)
            if self.proxy
            else random.normal(hidden, 0.7, (2, len(hidden))).T,
        }


CASES = {
    "faint": Design(faint, seeds=20),
    "faint-graded": Design(faint, graded=True),
    "faint-4096": Design(partial(faint, columns=4_096), seeds=2),
    "buried": Design(buried),
    "mistaken": Design(mistaken),
    "noise": Design(partial(faint, signal=0.0)),
    "shapes": Design(shapes),
    "shapes-64": Design(partial(shapes, side=64), seeds=2),
    "faint-state": Design(state=partial(faint, signal=2.0, noise=0.05)),
    "spot-state": Design(state=spot, seeds=5),
}
UNIDENTIFIED = ("noise", "mistaken")
FIRST_SEED = 100


def truth(chance: float) -> float:
    return 1.4 * (chance - 0.5) + chance


def steady(chance: float) -> Callable[[Any], list[list[float]]]:
    return lambda states: [[1 - chance, chance]] * len(states)


def trial(design: Design, seed: int, kernel: bool) -> Record:
    warm_up()
    logs, policies = design.simulate(seed), {name: steady(chance) for name, chance in CHANCES.items()}
    settings: dict[str, Any] = {"ratio": "kernel"} if kernel else {}
    comparison, seconds = timed(lambda: fit(logs, seed=seed, **settings).compare(policies))
    outcomes = [
        Outcome(
            result.name,
            truth(CHANCES[result.name]),
            {"headline": result.estimate, "unadjusted": result.estimates["unadjusted"].value},
            *result.interval,
            [caution.code for caution in result.warnings],
        )
        for result in comparison.policies
    ]
    return {"outcomes": list(map(asdict, outcomes)), "seconds": seconds}


def measure(
    store: Store, seeds: int | None, cases: list[str] | None = None, kernel: bool = False
) -> list[Figure]:
    figures = []
    for name, design in CASES.items():
        if not cases or name in cases:
            chosen = range(FIRST_SEED, FIRST_SEED + (seeds or design.seeds))
            folder = f"embeddings/{name}{'-kernel' * kernel}"
            jobs = [Job(f"{folder}/{seed}", trial, (design, seed, kernel)) for seed in chosen]
            figures += _figures(name, store.pooled(jobs))
    return figures


def _figures(name: str, records: list[Record]) -> list[Figure]:
    outcomes = [Outcome(**outcome) for record in records for outcome in record["outcomes"]]
    count, warned = len(outcomes), sum("identification" in outcome.warnings for outcome in outcomes)
    covered = often(f"{name}: covered", sum(outcome.covered for outcome in outcomes), count, 0.9)
    if name in UNIDENTIFIED:
        return [covered, often(f"{name}: warned of `identification`", warned, count, 1)]
    errors = (root_mean_square(one.error(kind) for one in outcomes) for kind in ("headline", "unadjusted"))
    return [
        share_of(f"{name}: RMSE / RMSE of `unadjusted`", next(errors), next(errors), 0.2),
        covered,
        seldom(f"{name}: warned of `identification`", warned, count, 0.1),
        noted(f"{name}: warned of anything", sum(bool(outcome.warnings) for outcome in outcomes)),
        noted(f"{name}: median width", float(np.median([outcome.width for outcome in outcomes]))),
        noted(f"{name}: CPU seconds", float(np.median([record["seconds"] for record in records]))),
    ]
