"""More columns for the state, whose values each row knows both for itself and for its next state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchope.features.clock import is_dense
from torchope.features.grouping import group
from torchope.features.transitions import PAST, READ, Transitions, followed_up


@dataclass(frozen=True, eq=False)
class Added:
    """One column. Each tensor is [n], with NaN where there is no value, as before a first step."""

    now: Tensor
    after: Tensor
    categories: int = 0  # for a measurement
    kind: str = READ  # as in `Transitions.added`

    def filled(self) -> list["Added"]:
        """What is missing is one more category, or a measurement's mean beside a mark."""
        now, after = self.now.isnan(), self.after.isnan()
        if not (now.any() or after.any()):
            return [self]
        fill = self.categories or float(self.now.nanmean().nan_to_num())
        whole = replace(self, now=self.now.nan_to_num(fill), after=self.after.nan_to_num(fill))
        if self.categories:
            return [replace(whole, categories=self.categories + 1)]
        return [whole, Added(now.double(), after.double(), 2, PAST)]


def widened(data: Transitions, added: Sequence[Added], shown: Tensor | None = None) -> Transitions:
    """The same rows, before any clock. A next state counts as unseen unless it is `shown`.

    A table that would be sparse becomes measurements, which share their rows.
    """
    if not added:
        return data
    columns: list[Added] = []
    for column in (part for one in added for part in one.filled()):
        if not any(column.now.equal(other.now) and column.after.equal(other.after) for other in columns):
            columns.append(column)
    arrived = data.arrived if shown is None else data.arrived & shown
    state = torch.cat([data.state, data.next_state.where(arrived, data.state)])
    values = torch.stack([torch.cat([one.now, one.after.where(arrived, one.now)]) for one in columns], 1)
    index, first = group(state, *values.T)
    sizes = [column.categories for column in columns]
    if data.discrete and all(sizes) and not is_dense(data, len(first)):
        sizes[sizes.index(min(sizes))] = 0
    here, there = index.chunk(2)
    data = replace(
        data,
        states=torch.cat([data.states[state[first]], values[first]], 1),
        state_sizes=(*data.state_sizes, *sizes),
        added=tuple(column.kind for column in columns),
        state=here,
        next_state=there,
        arrived=arrived,
        starts=here[data.openings],
        logged_state=state[first],
    )
    return followed_up(data, data.seen)
