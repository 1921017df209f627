"""Tell the forms of a policy apart."""

import runpy
from pathlib import Path
from typing import Any

import numpy as np

from torchope._logs import Rows
from torchope._policies.target import Target


def resolve(policy: Any, rows: Rows, levels: tuple | None, name: str | None = None) -> Target:
    import pandas as pd

    if isinstance(policy, Target):
        return policy
    if isinstance(policy, str) and ".py:" in policy:
        path, function = policy.rsplit(":", 1)
        policy = runpy.run_path(path)[function]
    if callable(policy):
        return Target(name or policy.__name__, np.asarray(policy(rows.states), float)[:, None])
    if isinstance(policy, np.ndarray):
        return Target(name or "policy", policy[:, None])
    table = pd.read_csv(policy).pivot(index="state", columns="action", values="probability")
    table = table.reindex(index=rows.state_columns[0].categories, columns=rows.action_column.categories)
    values = table.fillna(0).to_numpy().copy()
    values[values.sum(1) == 0] = 1 / values.shape[1]
    return Target(name or Path(policy).stem, values[:, None])
