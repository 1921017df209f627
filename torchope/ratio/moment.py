"""The moment conditions that define d.

Every objective is a chain that carries on with probability `carry` (γ, or 0 at an ending) and otherwise
restarts at a logged start. With h⁺ = carry · h(S') + (1 − carry) · E[h(S₀)], for every critic h:

    flow:        E[ d(S) ρ (h⁺ − h(S)) ] = 0,         E[ d(S) ρ ] = 1
    stationary:  E[ d(S) ρ h⁺ − d(S') h(S') ] = 0,    E[ d(S) ] = 1

The first is that of Liu, Li, Tang and Zhou (2018). The second is the paper's and needs stationary logs.
After an ending, its S' is a logged start. Rows that end or show S' stand for the others, by their
censoring weights.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchope.features.grouping import group, rows_of, total
from torchope.features.transitions import Transitions

Function = Callable[[Tensor], Tensor]  # of states

PER_ENTRY = ("state", "next_state", "alive", "count", "ratio", "ratio_square")


@dataclass(frozen=True, eq=False)
class Flow:
    """All that the moments read of the logs. An entry stands for `count` rows."""

    starts: Tensor  # [trajectories]
    discount: float  # 1 unless the objective is discounted
    state: Tensor
    next_state: Tensor
    alive: Tensor  # 0 at an ending, else 1
    count: Tensor
    ratio: Tensor  # mean ρ
    ratio_square: Tensor  # mean ρ²
    start_weight: Tensor | None = None  # [trajectories], if they do not count alike
    share: float = 1.0  # of the trajectories, that the entries come from

    def __len__(self) -> int:
        return len(self.state)

    @property
    def carry(self) -> Tensor:
        return self.discount * self.alive

    @property
    def start_shares(self) -> Tensor:
        weight = self.count.new_ones(len(self.starts)) if self.start_weight is None else self.start_weight
        return (weight / weight.sum()).to(self.count)

    def start(self, size: int) -> Tensor:
        """The distribution of S₀ over `size` states."""
        return total(self.start_shares, self.starts, size)

    def mass(self, moment: str) -> Tensor:
        """Each entry's weight in the mean of d that the moment holds at 1."""
        return (self.count * (self.ratio if moment == "flow" else 1)).div_(self.count.sum())

    def take(self, index: Tensor | slice) -> "Flow":
        taken: dict[str, Any] = {name: rows_of(getattr(self, name), index) for name in PER_ENTRY}
        return replace(self, **taken)

    def single(self) -> "Flow":
        """In single precision, for networks."""
        numbers = ("alive", "count", "ratio", "ratio_square")
        return replace(self, **{name: getattr(self, name).float() for name in numbers})

    def pooled(self) -> "Flow":
        """One entry for each distinct (S, S'): the same moments, at a cost free of the logs' length."""
        index, first = group(self.state, self.next_state, self.alive)
        count = total(self.count, index, len(first))
        whole = replace(
            self.take(first),
            count=count,
            ratio=total(self.count * self.ratio, index, len(first)) / count,
            ratio_square=total(self.count * self.ratio_square, index, len(first)) / count,
        )
        return whole.take(count > 0)


@dataclass(frozen=True, eq=False)
class Traffic:
    """Each entry's moment under some d, as the weights that it puts on a critic's values."""

    arriving: Tensor  # on h(S')
    restarting: Tensor  # on E[h(S₀)]
    leaving: Tensor  # less this on h(left)
    left: Tensor
    ended: Tensor  # and less this on E[d(S₀) h(S₀)]
    start_ratio: Tensor  # d at each start

    @classmethod
    def of(cls, flow: Flow, ratio: Function, moment: str) -> "Traffic":
        here = flow.count * flow.ratio * ratio(flow.state)
        onward = here * flow.carry, here * (1 - flow.carry)
        if moment == "flow":
            return cls(*onward, here, flow.state, 0 * here, ratio(flow.starts))
        leaving, ended = flow.count * flow.alive * ratio(flow.next_state), flow.count * (1 - flow.alive)
        return cls(*onward, leaving, flow.next_state, ended, ratio(flow.starts))

    @property
    def at_starts(self) -> Tensor:
        """All the entries' weight on each start's h, before its share."""
        return self.restarting.sum() - self.ended.sum() * self.start_ratio


def flow(data: Transitions, ratio: Tensor, discount: float = 1.0) -> Flow:
    rows = data.state, data.next_state, (~data.terminal).to(ratio), data.complete_weight.to(ratio)
    return Flow(data.starts, discount, *rows, ratio, ratio**2, data.start_weight)


def pooled_flow(data: Transitions, ratio: Tensor, discount: float = 1.0) -> Flow:
    """`flow(...).pooled()`, through a grouping of the rows that all targets share."""
    (move, first), weight = data.moves, data.complete_weight
    count = total(weight, move, len(first)).to(ratio)
    mean, square = (
        total(weight * values, move, len(first)) / count.clamp_min(1e-300) for values in (ratio, ratio**2)
    )
    return replace(flow(data.take(first), mean, discount), count=count, ratio_square=square).pooled()


def normalised(ratio: Tensor, flow: Flow, moment: str) -> Tensor:
    """d, scaled so that the mean which the moment holds at 1 is 1."""
    mean = flow.mass(moment) @ ratio[flow.state]
    # A target that takes no logged action leaves nothing to scale by, and the logs silent on d.
    return ratio / mean if mean > 0 else torch.ones_like(ratio)
