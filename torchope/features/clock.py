"""The step as one more column of the state, for logs whose outcomes depend on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchope.features.encoding import CODE_WIDTH
from torchope.features.grouping import group
from torchope.features.transitions import Transitions, followed_up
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
    if _runs_out(data, data.step >= clock.last):
        # The states that `running_on` needs.
        spare = state[step == clock.last]
        state, step = torch.cat([state, spare]), torch.cat([step, torch.full_like(spare, clock.last - 1)])
    index, first = group(state, step)
    here, there, starts, _ = index.tensor_split([len(data), 2 * len(data), 2 * len(data) + len(data.starts)])
    size = clock.last + 1 if _as_category(data, len(first), clock.last + 1) else 0
    data = replace(
        data,
        states=torch.cat([data.states[state[first]], step[first, None]], 1),
        state_sizes=(*data.state_sizes, size),
        state=here,
        next_state=there,
        starts=starts,
        logged_state=state[first] if data.logged_state is None else data.logged_state[state[first]],
        untimed_state=state[first],
    )
    return followed_up(data, data.seen)


def running_on(data: Transitions) -> Transitions:
    """For an objective that outlasts the logs: a last step that shows no move joins the one before."""
    if data.untimed_state is None:
        return data
    step = data.states[:, -1].long()
    last = int(step[data.state].max())
    if not _runs_out(data, step[data.state] == last):
        return data
    index, first = group(data.untimed_state.repeat(2), torch.cat([step, step.clamp(max=last - 1)]))
    earlier = first[index[len(step) :]] % len(step)
    return followed_up(
        replace(data, state=earlier[data.state], next_state=earlier[data.next_state]), data.seen
    )


def _runs_out(data: Transitions, rows: Tensor) -> bool:
    """Whether some of the rows go on, and none shows where to."""
    return bool(data.lost[rows].any() and not data.moved[rows].any())


def _as_category(data: Transitions, states: int, steps: int) -> bool:
    """As a measurement, the step lets neighbouring steps share their rows."""
    return is_dense(data, states) if data.discrete else steps <= CODE_WIDTH


def is_dense(data: Transitions, states: int) -> bool:
    """Whether these rows can fill a table of so many states."""
    cells = states * data.actions
    # A kernel makes little of a column with many categories, so their table is kept while it fits.
    return cells * CELL_ROWS <= len(data) or (max(data.state_sizes) > CODE_WIDTH and cells <= MAX_CELLS // 32)
