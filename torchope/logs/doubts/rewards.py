"""A reward that may be a code for missing."""

import numpy as np

from torchope.logs.columns.closing import Steps
from torchope.logs.columns.codes import far_values, is_usual
from torchope.logs.doubts.association import decisions, explained, groups, sample
from torchope.logs.rows import Rows
from torchope.logs.spelling import counted, shown

# With fewer rows, any value may lie apart. With more distinct rewards, they are measured.
FEW = 20
# Which outcomes go missing may depend on the row too, but not so closely.
EARNED = 0.5


def doubt_codes(steps: Steps, rows: Rows) -> None:
    name = shown(steps.roles["reward"][0])
    values, counts = np.unique(rows.reward[rows.seen], return_counts=True)
    for value in far_values(values) if counts.sum() > FEW else ():
        count = int(counts[values == value][0])
        if is_usual(value):
            suspect = (count > 1 or abs(value) > FEW) and _earned(rows, value) <= EARNED
        else:
            # Any other must stand out as one repeated value among measurements, that nothing foretells.
            suspect = len(values) > FEW and count > FEW and value != 0 and not _earned(rows, value)
        if suspect:
            steps.table.doubt(
                f"{name} is {value:.7g} on {counted(count, 'row')}, apart from its other values, and neither "
                "the state, the action nor an ending explains it. It was counted as earned. If it is a code "
                "for missing, delete those rows or mark them as censored. If not, add "
                f"env.measurements={name}.",
                "data",
            )


def _earned(rows: Rows, value: float) -> float:
    """How closely the rest of a row tells that it has this reward."""
    for column, cells in zip(rows.own_columns, rows.own_states().T, strict=True):
        levels = [level for level in column.categories or () if not isinstance(level, str)]
        if is_usual(value) and value in far_values(np.unique(levels if column.categories else cells)):
            return 0  # the state is missing too
    # Where only endings pay, an ending says nothing of which outcome it was.
    paying = rows.seen if rows.reward[~rows.terminal].any() else rows.terminal
    if rows.terminal[rows.reward == value].all() and not rows.terminal[paying].all():
        return 1
    at = np.union1d(*(sample(paying & ((rows.reward == value) == side)) for side in (True, False)))
    paid, onward = (rows.reward[at] == value).astype(float), rows.next_state[at] >= 0
    causes = [group for _, group in decisions(rows, at)] + ([rows.state[at]] if rows.discrete else [])
    causes += [group * len(rows.actions) + rows.action[at] for group in causes]
    after = list(map(groups, rows.own_columns, rows.own_states()[rows.next_state[at][onward]].T))
    after += [rows.next_state[at][onward]] if rows.discrete else []
    causes += [rows.terminal[at], *map(groups, rows.proxy_columns, rows.proxies[at].T)]
    return max([explained(paid, group) for group in causes] + [explained(paid[onward], g) for g in after])
