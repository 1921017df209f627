"""The step, as a policy knows it."""

import numpy as np

from torchope.logs.rows import Rows

STEP = "step"


def first_step(rows: Rows) -> int:
    """The number by which a policy knows the first step: the logs' own if all trajectories share it."""
    if rows.step is None:
        return 0
    first = rows.step[np.diff(rows.trajectory, prepend=-1) > 0]
    return int(first[0]) if (first == first[0]).all() else 0
