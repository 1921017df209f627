"""The logged transitions Z = (S, A, S') with their rewards, as tensors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.features.grouping import group
from torchope.logs.rows import Rows

MIN_ROWS = 10


@dataclass(frozen=True, eq=False)
class Transitions:
    """The n rows that ended an episode or show their next state. States are positions in `states`."""

    states: Tensor  # [m, k] float64
    state_sizes: tuple[int, ...]  # categories in each state column, 0 for a measurement
    actions: int
    starts: Tensor  # [trajectories]: each one's first state
    state: Tensor
    action: Tensor
    reward: Tensor
    next_state: Tensor  # the row's own state where an ending hides it
    arrived: Tensor  # bool: the next state was logged
    terminal: Tensor  # bool
    trajectory: Tensor
    row: Tensor  # position in the logs

    def __len__(self) -> int:
        return len(self.state)

    @property
    def discrete(self) -> bool:
        return all(self.state_sizes)

    @cached_property
    def moves(self) -> tuple[Tensor, Tensor]:
        """Each row's number among the distinct (S, A, S', ending), and the first row of each."""
        return group(self.state, self.action, self.next_state, self.terminal)

    def take(self, index: Tensor | slice) -> "Transitions":
        per_row = ("state", "action", "reward", "next_state", "arrived", "terminal", "trajectory", "row")
        return replace(self, **{name: getattr(self, name)[index] for name in per_row})


def transitions(rows: Rows, device: torch.device | str = "cpu") -> Transitions:
    arrived = rows.next_state >= 0
    usable = arrived | rows.terminal
    if usable.sum() < MIN_ROWS:
        raise TorchopeError(
            f"Only {usable.sum()} of the {len(usable)} rows show what came next, and an estimate needs at "
            f"least {MIN_ROWS}. Add next_state or terminal columns, or bring longer trajectories."
        )
    first = np.flatnonzero(np.diff(rows.trajectory, prepend=-1))

    def tensor(array: np.ndarray) -> Tensor:
        return torch.as_tensor(np.require(array, requirements=["C", "W"]), device=device)

    everything = Transitions(
        states=tensor(rows.states),
        state_sizes=tuple(len(column.categories or ()) for column in rows.state_columns),
        actions=len(rows.actions),
        starts=tensor(rows.state[first]),
        state=tensor(rows.state),
        action=tensor(rows.action),
        reward=tensor(rows.reward),
        next_state=tensor(
            rows.next_state if arrived.all() else np.where(arrived, rows.next_state, rows.state)
        ),
        arrived=tensor(arrived),
        terminal=tensor(rows.terminal),
        trajectory=tensor(rows.trajectory),
        row=torch.arange(len(usable), device=device),
    )
    return everything if usable.all() else everything.take(tensor(usable))
