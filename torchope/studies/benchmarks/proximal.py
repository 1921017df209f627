"""Two published designs whose proxies have effects of their own, beside proximal regression."""

from statistics import median

import numpy as np
import pandas as pd
from scipy.special import expit

from torchope import fit
from torchope.studies.benchmarks.figures import Figure, below, noted, often, root_mean_square, share_of
from torchope.studies.store import Job, Record, Store

PRICES = np.linspace(10, 30, 10)
RECORD = 16.0  # of the median squared error on Demand, in Kompa and others 2022


def zivich(rows: int, seed: int) -> pd.DataFrame:
    """The second scenario of Zivich and others 2023. Acting gains −1."""
    random = np.random.default_rng([seed, rows])
    state, *noise = random.normal(size=(5, rows))
    hidden = state + noise[0]
    w, z = hidden + noise[1], hidden + noise[2]
    action = 1 * (random.random(rows) < expit(z + hidden + state))
    reward = w + hidden + state - action + noise[3]
    return _episodes(state=state, proxy_w=w, proxy_z=z, action=action, reward=reward)


def demand(rows: int, seed: int, price: float | None = None) -> pd.DataFrame:
    """Of Xu, Kanagawa and Gretton 2021. The action is the `price`, if one is set."""
    random = np.random.default_rng([seed, rows])
    hidden, noise = random.uniform(0, 10, rows), random.normal(size=(5, rows))
    wish = 2 * ((hidden - 5) ** 4 / 600 + np.exp(-4 * (hidden - 5) ** 2) + hidden / 10 - 2)
    first, second = 2 * np.sin(np.pi * hidden / 5) + noise[0], 2 * np.cos(np.pi * hidden / 5) + noise[1]
    w = 7 * wish + 45 + noise[2]
    action = 35 + (first + 3) * wish + second + noise[3] if price is None else np.full(rows, price)
    reward = action * np.minimum(np.exp((w - action) / 10), 5) - 5 * wish + noise[4]
    return _episodes(state=0, proxy_w=w, proxy_z=first, proxy_z2=second, action=action, reward=reward)


def proximal_regression(table: pd.DataFrame, actions: np.ndarray) -> np.ndarray:
    """The mean reward under each of the `actions`, by two-stage least squares."""
    terms = np.column_stack([np.ones(len(table)), table[["action", "state", "proxy_w"]]])
    instruments = np.column_stack([terms[:, :-1], table.filter(like="proxy_z")])
    fitted = instruments @ np.linalg.lstsq(instruments, terms)[0]
    slopes = np.linalg.lstsq(fitted, table["reward"])[0]
    return terms.mean(0) @ slopes + slopes[1] * (actions - table["action"].mean())


def measure(store: Store, seeds: int | None) -> list[Figure]:
    gains, curves = (
        store.pooled([Job(f"proximal/{name}/run-{seed}", run, (seed,)) for seed in range(seeds or count)])
        for name, run, count in (("zivich", _gain, 200), ("demand", _curve, 20))
    )
    ours, theirs = (root_mean_square(run[name] for run in gains) for name in ("error", "regression"))
    width = median(run["width"] for run in gains)
    return [
        share_of("Zivich, 500 rows: RMSE / proximal regression's", ours, theirs, 1.15),
        often("Zivich: covered", sum(run["covered"] for run in gains), len(gains), 0.93),
        noted("Zivich: median width / (3.92 × RMSE)", width / 3.92 / ours),
        noted("Zivich: share of runs with a warning", sum(run["warned"] for run in gains) / len(gains)),
        below("Demand, 5,000 rows: median squared error", median(run["error"] for run in curves), RECORD),
        noted("Demand: the same for proximal regression", median(run["regression"] for run in curves)),
        often(
            "Demand: covered, or warned of",
            sum(run["safe"] for run in curves),
            len(PRICES) * len(curves),
            0.93,
        ),
    ]


def _gain(seed: int) -> Record:
    table = zivich(500, seed)
    model = fit(
        table, objective="episode", outcome_proxies=["proxy_w"], action_proxies=["proxy_z"], seed=seed
    )
    found = model.compare([_always(1), _always(0)])
    gain, (acting, waiting) = found.differences[0], proximal_regression(table, np.array([1, 0]))
    low, high = gain.interval
    return {
        "error": gain.estimate + 1,
        "regression": float(acting - waiting + 1),
        "covered": _holds(gain.interval, -1),
        "width": np.inf if low is None or high is None else high - low,
        "warned": any(policy.warnings for policy in found.policies),
    }


def _curve(seed: int) -> Record:
    table = demand(5_000, seed)
    truths = np.array([demand(200_000, 0, price)["reward"].mean() for price in PRICES])
    model = fit(
        table,
        objective="episode",
        outcome_proxies=["proxy_w"],
        action_proxies=["proxy_z", "proxy_z2"],
        seed=seed,
    )
    found = model.compare([_always(price) for price in PRICES]).policies
    pairs = zip(found, truths, strict=True)
    return {
        "error": float(np.mean(([policy.estimate for policy in found] - truths) ** 2)),
        "regression": float(np.mean((proximal_regression(table, PRICES) - truths) ** 2)),
        "safe": sum(_holds(policy.interval, truth) or bool(policy.warnings) for policy, truth in pairs),
    }


def _always(action: float) -> object:
    return lambda states: np.full(len(states), action)


def _holds(interval: tuple[float | None, float | None], truth: float) -> bool:
    low, high = interval
    return bool((low is None or low <= truth) and (high is None or truth <= high))


def _episodes(**columns: object) -> pd.DataFrame:
    table = pd.DataFrame(columns)
    return table.assign(trajectory=table.index, terminal=1)
