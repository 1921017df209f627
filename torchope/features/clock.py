"""The step as one more column of the state, for logs whose outcomes depend on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from torchope.features.encoding import CODE_WIDTH
from torchope.features.grouping import group
from torchope.features.transitions import Transitions
from torchope.logs.limits import MAX_CELLS

CELL_ROWS = 10  # on average, below which a table of states, steps and actions is too thin


@dataclass(frozen=True)
class Clock:
    """A checkpoint stores it."""

    last: int  # this step stands for all later ones too
    signs: Sequence[str] = ()  # what was found to depend on the step


def clocked(data: Transitions, clock: Clock | None) -> Transitions:
    """The same rows, with a state for each pair of a state and a step that they show."""
    if clock is None:
        return data
    later = data.step + data.arrived
    state = torch.cat([data.state, data.next_state, data.starts])
    step = torch.cat([data.step, later, torch.zeros_like(data.starts)]).clamp(max=clock.last)
    index, first = group(state, step)
    here, there, starts = index.split([len(data), len(data), len(data.starts)])
    size = clock.last + 1 if _as_category(data, len(first), clock.last + 1) else 0
    return replace(
        data,
        states=torch.cat([data.states[state[first]], step[first, None]], 1),
        state_sizes=(*data.state_sizes, size),
        state=here,
        next_state=there,
        starts=starts,
        logged_state=state[first],
    )


def _as_category(data: Transitions, states: int, steps: int) -> bool:
    """As a measurement, the step lets neighbouring steps share their rows."""
    if not data.discrete:
        return steps <= CODE_WIDTH
    cells = states * data.actions
    # A kernel makes little of a column with many categories, so their table is kept while it fits.
    return cells * CELL_ROWS <= len(data) or (max(data.state_sizes) > CODE_WIDTH and cells <= MAX_CELLS // 32)
