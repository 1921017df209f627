"""An ignored column that may say which trajectories share a hospital, a school or a site."""

from contextlib import suppress

import numpy as np
import pandas as pd

from torchope.base.errors import TorchopeError
from torchope.logs.columns.closing import Steps
from torchope.logs.columns.roles import Roles
from torchope.logs.doubts.association import explained, sample
from torchope.logs.limits import FEWEST_CLUSTERS
from torchope.logs.rows import Rows
from torchope.logs.spelling import shown


def hint_at_clusters(steps: Steps, rows: Rows, mapped: Roles, ignored: list[str]) -> None:
    """The test is over trajectories, whose own rows may go together in any logs."""
    if "cluster" in mapped or not ignored:
        return
    table, order = steps.table, steps.order
    seen = np.bincount(rows.trajectory, rows.seen)
    outcome = np.bincount(rows.trajectory, rows.reward) / seen.clip(1)
    at = sample(seen > 0)
    for name in ignored:
        with suppress(TorchopeError, TypeError):
            codes, values = pd.factorize(table.column(name))
            codes = codes[order.index]
            fixed = not np.diff(codes)[~order.last[:-1]].any()
            named = codes.min() >= 0 and FEWEST_CLUSTERS <= len(values) <= len(seen) / 2
            if fixed and named and explained(outcome[at], codes[order.first][at]):
                table.note(
                    f"{shown(name)} is the same within each trajectory, and the rewards go with it. If it "
                    f"names a site that trajectories share, add env.columns.cluster={shown(name)}, or the "
                    "intervals may be too narrow."
                )
