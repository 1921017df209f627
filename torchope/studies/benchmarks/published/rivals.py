"""What each design's own field would use, and the bootstrap that gives it an interval."""

from collections.abc import Callable

import numpy as np
import pandas as pd

RESAMPLES = 200


def proximal_regression(table: pd.DataFrame, actions: np.ndarray) -> np.ndarray:
    """The mean reward under each of the `actions`, by two-stage least squares."""
    known = np.column_stack([np.ones(len(table)), table["action"], table.filter(like="state")])
    terms, instruments = (np.column_stack([known, table.filter(like=f"proxy_{side}")]) for side in "wz")
    fitted = instruments @ np.linalg.lstsq(instruments, terms)[0]
    slopes = np.linalg.lstsq(fitted, table["reward"])[0]
    return terms.mean(0) @ slopes + slopes[1] * (actions - table["action"].mean())


def sequential_regression(
    states: np.ndarray, actions: np.ndarray, outcome: np.ndarray, rule: Callable[[np.ndarray], np.ndarray]
) -> float:
    """The mean outcome when `rule` modifies each action, [people, steps], by regressions from the last back.

    Each has a term for every pair of its step's state and action, and is linear in the earlier ones.
    """
    for step in reversed(range(actions.shape[1])):
        logged, wanted = (
            np.column_stack([states[:, :step], actions[:, :step], _indicators(states[:, step], one, actions)])
            for one in (actions[:, step], rule(actions[:, step]))
        )
        # A pair that was never logged falls back on the mean.
        outcome = outcome.mean() + wanted @ np.linalg.lstsq(logged, outcome - outcome.mean())[0]
    return float(outcome.mean())


def bootstrapped(estimate: Callable[[np.ndarray], np.ndarray], people: int, seed: int) -> np.ndarray:
    """`estimate` takes the people to use. Each figure comes with the ends of its normal interval, [k, 3]."""
    draws = np.random.default_rng(seed).integers(people, size=(RESAMPLES, people))
    reach = 1.96 * np.std([estimate(chosen) for chosen in draws], 0, ddof=1)
    return estimate(np.arange(people))[:, None] + np.outer(reach, [0, -1, 1])


def _indicators(state: np.ndarray, action: np.ndarray, logged: np.ndarray) -> np.ndarray:
    count = logged.max() + 1
    return np.eye((state.max() + 1) * count)[state * count + action]
