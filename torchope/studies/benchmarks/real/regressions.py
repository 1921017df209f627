"""What a statistician would try on the same logs. Each gives the gain, and its standard error.

All are one linear model, fitted in each arm: least squares where every term is its own instrument, and else
two stages. With one proxy as a term and the others as its instruments, that is proximal regression.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd


def gain(
    table: pd.DataFrame, terms: Sequence[str] = (), instruments: Sequence[str] = ()
) -> tuple[float, float]:
    """Adjusted for the state and `terms`. Errors are summed within trajectories."""
    design, reward = _design(table, terms), table["reward"].to_numpy()
    first = _design(table, instruments or terms)
    solver = np.linalg.pinv(first @ np.linalg.lstsq(first, design)[0], rtol=1e-10)
    influence = solver[0] * (reward - design @ (solver @ reward))
    return float(solver[0] @ reward), float(np.linalg.norm(np.bincount(table["trajectory"], influence)))


def rivals(table: pd.DataFrame, picked: np.ndarray) -> dict[str, tuple[float, float]]:
    proxies = [name for name in table if name.startswith("proxy")]
    # One hidden cause takes one term, and the other proxies are its instruments.
    proximal = {
        f"proximal regression on `{name}`": gain(table, [name], [own for own in proxies if own != name])
        for name in proxies
        if _numbers(table, [name]).shape[1] == 1
    }
    return {
        "unadjusted": gain(table),
        "adjusted for the proxies": gain(table, proxies),
        **proximal,
        "adjusted for the cause, on the labelled rows": gain(table[picked], ["confounder"]),
        "adjusted for the cause, on all rows": gain(table, ["confounder"]),
    }


def _design(table: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """The terms are centred, so the first column's coefficient is the mean gain."""
    terms = np.column_stack([np.ones(len(table)), _numbers(table, ["state", *names])])
    return np.column_stack([table[["action"]].to_numpy() * terms, terms])


def _numbers(table: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """Text as indicators, and a gap as the mean."""
    numbers = pd.get_dummies(table[list(names)], drop_first=True).astype(float)
    return (numbers - numbers.mean()).fillna(0).to_numpy()
