"""The classes of functions in which d and its critics lie: tables, or the span of a kernel's features."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.features.grouping import total
from torchope.features.kernels import GaussianFeatures
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.ratio.kernel.chain import chain_ratio
from torchope.ratio.kernel.gaussian import gaussian_ratio
from torchope.ratio.kernel.table import table_ratio
from torchope.ratio.moment import Flow, Traffic, flow, pooled_flow


class RatioClass(ABC):
    @abstractmethod
    def flow(self, data: Transitions, ratio: Tensor, discount: float) -> Flow:
        """With as few entries as keep the moments."""

    @abstractmethod
    def solve(self, flow: Flow, moment: str) -> Tensor:
        """d at every state, before it is cut off at 0 and scaled."""

    @abstractmethod
    def moments(self, flow: Flow, traffic: Traffic) -> tuple[Tensor, Tensor]:
        """The sum of each critic's moment over the rows, and its variance. The critics are uncorrelated."""


def ratio_class(features: Representation) -> RatioClass:
    return Kernels(features) if isinstance(features, GaussianFeatures) else Tables(len(features))


@dataclass(frozen=True)
class Tables(RatioClass):
    size: int

    def flow(self, data: Transitions, ratio: Tensor, discount: float) -> Flow:
        return pooled_flow(data, ratio, discount)

    def solve(self, flow: Flow, moment: str) -> Tensor:
        return chain_ratio(flow, self.size) if moment == "flow" else table_ratio(flow.pooled(), self.size)

    def moments(self, flow: Flow, traffic: Traffic) -> tuple[Tensor, Tensor]:
        size, arriving, leaving = self.size, traffic.arriving, traffic.leaving
        start = flow.start(size).to(arriving)
        sums = total(arriving, flow.next_state, size) - total(leaving, traffic.left, size)
        sums += total(flow.start_shares * traffic.at_starts, flow.starts, size)
        same = (traffic.left == flow.next_state).to(arriving)
        variances = total((arriving - same * leaving) ** 2, flow.next_state, size)
        variances += total((1 - same) * leaving**2, traffic.left, size)
        variances += traffic.restarting.square().sum() * start**2
        # A table follows the starts' noise, but some of the trajectories have only some of the starts.
        noise = (1 / flow.share - 1) * flow.start_shares.square().sum()
        return sums, variances + traffic.restarting.sum() ** 2 * start * noise


@dataclass(frozen=True, eq=False)
class Kernels(RatioClass):
    features: GaussianFeatures

    def flow(self, data: Transitions, ratio: Tensor, discount: float) -> Flow:
        return flow(data, ratio, discount)

    def solve(self, flow: Flow, moment: str) -> Tensor:
        return gaussian_ratio(flow, self.features, moment)

    def moments(self, flow: Flow, traffic: Traffic) -> tuple[Tensor, Tensor]:
        return whitened_moments(flow, traffic, self.features)


def whitened_moments(
    flow: Flow, traffic: Traffic, critics: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """`RatioClass.moments` for the span of some functions of the state."""
    starts, shares = critics(flow.starts), flow.start_shares
    moments = traffic.arriving[:, None] * critics(flow.next_state)
    moments -= traffic.leaving[:, None] * critics(traffic.left)
    moments.addr_(traffic.restarting, shares @ starts)
    moments.addr_(traffic.ended, shares * traffic.start_ratio @ starts, alpha=-1)
    # The starts are a sample too, and a smooth d does not follow their noise.
    of_starts = starts * traffic.at_starts[:, None]
    of_starts = shares[:, None] * (of_starts - shares @ of_starts) / flow.share**0.5
    variances, directions = torch.linalg.eigh(moments.T @ moments + of_starts.T @ of_starts)
    return moments.sum(0) @ directions, variances
