"""The `panel` world's weak signals and memories, beside proximal regression over the same steps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from torchope import Logs, fit
from torchope.logs.storage import to_frame
from torchope.studies.benchmarks.clocks import warm_up
from torchope.studies.benchmarks.figures import (
    Figure,
    at_most,
    noted,
    often,
    root_mean_square,
    seldom,
    share_of,
)
from torchope.studies.store import Job, Record, Store, timed
from torchope.worlds import Panel
from torchope.worlds.panel import Visit

SEEDS, FIRST_SEED, PEOPLE = 20, 1_000, 500
ROLES = {"outcome_proxies": ["proxy_1"], "action_proxies": ["proxy_2"]}
SIGNALS: dict[str, dict[str, Any]] = {
    "plain": {},
    "small": {"trajectories": 200, "horizon": 10},
    "lasting": {"lasts": 0.7},
    "skewed": {"skewed": True},
    "lab-values": {"lab_values": True},
    "proxy-pays": {"proxy_pays": 0.4},
    "proximal": {"proxy_pays": 0.4, "proxy_sways": 0.4},
}
MEMORIES: dict[str, dict[str, Any]] = {
    "delay": {"delay": 0.5},
    "blur": {"blur": 0.8},
    "habit": {"habit": 0.8},
    "together": {"delay": 0.5, "blur": 0.8, "habit": 0.8, "lasts": 0.7},
}
CASES = (*SIGNALS, *MEMORIES, "markov", "policies")


def stay_on(states: pd.DataFrame, previous: pd.DataFrame) -> np.ndarray:
    return _mostly((previous["action"] == 1) | (states["state_1"] > 0.8))


def by_proxy(states: pd.DataFrame, proxies: pd.DataFrame) -> np.ndarray:
    return _mostly(proxies["proxy_3"] > 0)


def spare_the_well(states: pd.DataFrame, natural: np.ndarray) -> np.ndarray:
    return np.where(states["state_1"] > 0, natural, 0)


def by_trend(states: pd.DataFrame, memory: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    level = 0.6 * (0 if memory is None else memory[:, 0]) + 0.4 * states["state_1"].to_numpy()
    return _mostly(level > 0), level


READERS: dict[str, Callable[..., Any]] = {
    "previous": stay_on,
    "proxies": by_proxy,
    "natural": spare_the_well,
    "memory": by_trend,
}


def measure(store: Store, seeds: int | None, cases: Sequence[str] = (), kernel: bool = False) -> list[Figure]:
    def runs(case: str) -> list[Record]:
        chosen = range(FIRST_SEED, FIRST_SEED + (seeds or SEEDS))
        return store.pooled([Job(f"panels/{case}/{seed}", trial, (case, seed)) for seed in chosen])

    figures = []
    for title, kinds, widest in (("Weak signals", SIGNALS, 1.3), ("Memories", MEMORIES, 1.5)):
        found = {case: runs(case) for case in kinds if case in cases or not cases}
        figures += [_described(case, records) for case, records in found.items()]
        if found:
            gains = [[record["gain"] for record in records] for records in found.values()]
            figures += _pooled(f"{title}: the gain", gains, 0.93, widest)
    if "markov" in cases or not cases:
        figures += _markov(store, seeds or 3 * SEEDS)
    if "policies" in cases or not cases:
        for place, name in enumerate(READERS):
            figures += _pooled(
                f"Reading `{name}`", [[run["values"][place] for run in runs("policies")]], 0.92, 1.5
            )
    return figures


def _markov(store: Store, seeds: int) -> list[Figure]:
    """Each seed's two runs follow one another, so that they meet the same load."""
    chosen, ways = range(FIRST_SEED, FIRST_SEED + seeds), ("auto", "none")
    jobs = [
        Job(f"panels/markov/{way}-{seed}", trial, ("small", seed, way)) for seed in chosen for way in ways
    ]
    records = store.pooled(jobs)
    auto, none = records[::2], records[1::2]
    errors = [root_mean_square(run["gain"][0] for run in side) for side in (auto, none)]
    times = [fmean(run["seconds"] for run in side) for side in (auto, none)]
    return [
        seldom("Markov logs: runs that add history", sum(run["history"] for run in auto), seeds, 0.0499),
        share_of("Markov logs: RMSE / that with `history=none`", errors[0], errors[1], 1.1),
        share_of("Markov logs: time / that with `history=none`", times[0], times[1], 1.1, " s"),
    ]


def trial(case: str, seed: int, history: str = "auto") -> Record:
    """Each figure is an error, and the two ends of the interval around it."""
    world = replace(Panel(trajectories=PEOPLE), **(SIGNALS | MEMORIES).get(case, {}))
    logs, steps = world.simulate(seed), world.horizon
    roles: dict[str, Any] = {
        role: names
        for (role, names), on in zip(ROLES.items(), (world.proxy_pays, world.proxy_sways), strict=True)
        if on
    }
    warm_up()
    model, fitting = timed(
        lambda: fit(logs, seed=seed, objective="horizon", horizon=steps, history=history, **roles)
    )
    if case == "policies":
        pairs = zip(model.compare(list(READERS.values())).policies, _readers_values(world), strict=True)
        return {"values": [_errors(result, truth) for result, truth in pairs]}
    targets = [world.over_horizon(name, logs, steps) for name in world.default_policies]
    found, comparing = timed(model.compare, targets)
    first, second = (target.truth or 0.0 for target in targets)
    rival = [proximal_regression(logs, target.probabilities[:, 0, 1], steps) for target in targets]
    return {
        "gain": _errors(found.differences[0], first - second),
        "values": [_errors(*pair) for pair in zip(found.policies, (first, second), strict=True)],
        "regression": rival[0] - rival[1] - (first - second),
        "history": any(note.code == "history" for note in found.policies[0].notes),
        "warnings": sorted({caution.code for result in found.policies for caution in result.warnings}),
        "seconds": fitting + comparing,
    }


def proximal_regression(logs: Logs, chance: np.ndarray, steps: int) -> float:
    """Two-stage least squares at each step, backwards: proxy_1 is W, and the other proxies are Z."""
    table, rows = to_frame(logs), logs._rows
    states, chance, acted = (
        np.pad(rows.states[rows.state], ((0, 0), (0, 1)), constant_values=1),
        chance[rows.state],
        table["action"].to_numpy(float),
    )

    def terms(action: np.ndarray, proxies: np.ndarray) -> np.ndarray:
        return np.hstack([states, states * action[:, None], proxies])

    logged, wanted = (terms(action, rows.proxies[:, :1]) for action in (acted, chance))
    going, instruments = np.roll(rows.follows, -1), terms(acted, rows.proxies[:, 1:])
    solve = np.linalg.pinv(instruments[going] @ np.linalg.lstsq(instruments[going], logged[going])[0])
    worth = np.zeros(len(states))
    for _ in range(steps):
        worth = wanted @ (solve @ (rows.reward + np.roll(worth, -1))[going])
    return float(worth[~rows.follows].mean())


@cache
def _readers_values(world: Panel) -> list[float]:
    def value(name: str) -> float:
        memory = None

        def choose(visit: Visit) -> np.ndarray:
            nonlocal memory
            given = {
                "previous": pd.DataFrame({"action": visit.last_action}),
                "proxies": pd.DataFrame({"proxy_3": visit.proxies[:, 2]}),
                "natural": visit.natural,
                "memory": memory,
            }
            answer = READERS[name](pd.DataFrame({"state_1": visit.states[:, 0]}), given[name])
            if name == "memory":
                answer, memory = answer[0], answer[1][:, None]
            return answer if answer.ndim == 1 else answer[:, 1]

        truth = world.values_of(choose, np.random.default_rng(0))("horizon", world.horizon)
        assert truth is not None
        return truth[0]

    return list(map(value, READERS))


def _mostly(treated: Any) -> np.ndarray:
    chance = 0.1 + 0.8 * np.asarray(treated)
    return np.stack([1 - chance, chance], 1)


def _errors(found: Any, truth: float) -> list[float]:
    low, high = found.interval
    return [
        found.estimate - truth,
        -math.inf if low is None else low - truth,
        math.inf if high is None else high - truth,
    ]


def _covered(errors: list[list[float]]) -> int:
    return sum(low <= 0 <= high for _, low, high in errors)


def _excess(errors: list[list[float]]) -> float:
    return fmean(high - low for _, low, high in errors) / (3.92 * root_mean_square(one[0] for one in errors))


def _described(case: str, records: list[Record]) -> Figure:
    gains = [record["gain"] for record in records]
    detail = (
        f"proximal regression {root_mean_square(record['regression'] for record in records):.3g}; covered "
        f"{_covered(gains)} of {len(gains)}, width {_excess(gains):.2f}, warned "
        f"{sum(bool(record['warnings']) for record in records)}, "
        f"{fmean(record['seconds'] for record in records):.0f} s"
    )
    return noted(f"{case}: RMSE of the gain", root_mean_square(gain[0] for gain in gains), detail)


def _pooled(name: str, kinds: list[list[list[float]]], share: float, widest: float) -> list[Figure]:
    return [
        often(f"{name} covered", sum(map(_covered, kinds)), sum(map(len, kinds)), share),
        at_most(f"{name}, width / (3.92 × RMSE)", fmean(map(_excess, kinds)), widest),
    ]
