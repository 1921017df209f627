"""Measurements of the state that were not taken on every row."""

import numpy as np
import pandas as pd

from torchope.logs.columns.ordering import Order
from torchope.logs.rows import Column
from torchope.logs.spelling import listing, shown
from torchope.logs.table import Table


def fill_gaps(
    table: Table, order: Order, columns: list[Column], now: list[np.ndarray], then: list[np.ndarray]
) -> None:
    """Carry each last reading forward, and add a column that marks where. The three lists are changed.

    No later reading is used, since the state is what was known before acting. `then` is empty, or holds
    the next states, which are NaN throughout on a row that does not give one.
    """
    given = np.any([~np.isnan(values) for values in then], axis=0)
    counts = []
    for place, column in enumerate(list(columns)):
        if not (np.isnan(now[place]).any() or (then and np.isnan(then[place][given]).any())):
            continue
        state, after = now[place].copy(), then[place].copy() if then else np.full(len(table), np.nan)
        # A reading may stand in either of its two places.
        state[1:] = np.where(np.isnan(state[1:]) & order.follows[1:], after[:-1], state[1:])
        after[:-1] = np.where(np.isnan(after[:-1]) & order.follows[1:], state[1:], after[:-1])
        lacking, lacking_after = np.isnan(state), np.isnan(after) & given
        now[place] = pd.Series(state).groupby(order.trajectory).ffill().fillna(np.nanmedian(state)).to_numpy()
        if then:
            then[place] = np.where(given, np.where(lacking_after, now[place], after), np.nan)
        if lacking.any() or lacking_after.any():
            columns.append(column.gaps)
            now.append(lacking.astype(np.float64))
            then += [np.where(given, lacking_after, np.nan)] if then else []
            share = f"{lacking.sum():,} ({lacking.mean():.1%})"
            counts.append(f"{shown(column.name, 20)} {share if lacking.any() else 'in next states'}")
    if counts:
        table.note(
            f"Rows with a missing measurement: {listing(counts, 12)}. Each gap holds the trajectory's last "
            "reading, or the median if there is none yet. Policies see that, and the estimate also learns "
            "from where the gaps are."
        )
