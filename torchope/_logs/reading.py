"""From a table to logs."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchope._errors import TorchopeError
from torchope._logs.logs import Column, Logs, Rows


def read(source: Any) -> Logs:
    path = Path(source) if isinstance(source, str | Path) else None
    if path and not path.is_file():
        raise TorchopeError(f"There is no file {path}. Check the path.")
    frame = pd.read_csv(path) if path else pd.DataFrame(source)
    frame = frame.sort_values(["trajectory", "step"])
    n = len(frame)

    def named(role: str) -> list[str]:
        return [name for name in frame if name == role or name.startswith(role + "_")]

    def encode(name: str, values: Any) -> tuple[Column, np.ndarray]:
        values = pd.Series(values)
        if values.dtype.kind == "f" and (values.dropna() % 1 != 0).any():
            return Column(name), values.to_numpy()
        codes, found = pd.factorize(values, sort=True)
        names = tuple(int(v) if isinstance(v, float) else v for v in found.tolist())
        return Column(name, names), np.where(codes < 0, np.nan, codes)

    trajectory = pd.factorize(frame["trajectory"])[0]
    follows = np.diff(trajectory, prepend=-1) == 0
    both = [
        encode(name, pd.concat([frame[name], frame["next_" + name]]) if named("next_state") else frame[name])
        for name in named("state")
    ]
    columns, states = tuple(c for c, _ in both), np.stack([v for _, v in both], 1)
    state, next_state = np.arange(n), np.where(np.append(follows[1:], False), np.arange(n) + 1, -1)
    if len(states) > n:
        own = (next_state < 0) | (states[next_state] != states[n:]).any(1)
        next_state[own] = n + np.arange(own.sum())
        states = np.concatenate([states[:n], states[n:][own]])
    if all(c.categories for c in columns):
        states, index = np.unique(states, axis=0, return_inverse=True)
        state, next_state = index[state], np.where(next_state < 0, -1, index[next_state])
    action_column, action = encode("action", frame["action"])
    proxies = [encode(name, frame[name]) for name in named("proxy")]
    label = encode("confounder", frame["confounder"]) if "confounder" in frame else (None, None)
    rows = Rows(
        states,
        columns,
        state,
        next_state,
        action.astype(np.int64),
        action_column,
        frame["reward"].to_numpy(float),
        trajectory,
        follows,
        frame["terminal"].to_numpy(bool) if "terminal" in frame else np.zeros(n, bool),
        np.stack([v for _, v in proxies], 1) if proxies else np.empty((n, 0)),
        tuple(c for c, _ in proxies),
        label[1],
        label[0],
    )
    return Logs(rows, (), path.name if path else "data frame")
