"""Tests of d: whether it misses its moments, and which of two is nearer the truth.

Let d* be the truth, a and b two candidates, m their mean and f = (a − b) / m. With distances weighted by
1 / m, ‖b − d*‖² − ‖a − d*‖² = 2 E[(d* − m) f], which the logs do not show. They do show the flow moment of m
against the critic f, which is E[(d* − m) (f − Pf)] for the target's step P. If d* = m + t (a − b), that is
t E[m f (f − Pf)], where the last factor is a Dirichlet form but for m not being stationary. So it has the
sign of t. The critic is the candidates' difference: it sees what either sees, with one degree of freedom.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchope.features.kernels import GaussianFeatures
from torchope.features.representation import Representation
from torchope.ratio.kernel.classes import ratio_class, whitened_moments
from torchope.ratio.moment import Flow, Function, Traffic, normalised
from torchope.ratio.products import products

BLOCKS = 100  # of rows in their order, since a row's moment partly cancels that of the one before


class Violation(NamedTuple):
    """The mean over some critics of their squared moments over their variances.

    It is about 1 for the true d, on rows that d was not fitted to.
    """

    value: float
    critics: int

    @classmethod
    def of(cls, sums: Tensor, variances: Tensor) -> "Violation":
        # One imagined row keeps a critic that hardly any row reaches from counting.
        critics = float((variances / (variances + 1)).sum().nan_to_num())
        return cls(float((sums.square() / (variances + 1)).sum()) / max(critics, 1), max(round(critics), 1))

    @property
    def chance(self) -> float:
        """Two standard deviations of the value, for the true d."""
        return 2 * (2 / self.critics) ** 0.5

    @property
    def clear(self) -> bool:
        return self.value > 1 + 1.5 * self.chance


def violation(flow: Flow, ratio: Function, features: Representation, moment: str) -> Violation:
    """Against the closed form's own critics."""
    return Violation.of(*ratio_class(features).moments(flow, Traffic.of(flow, ratio, moment)))


def wider_violation(flow: Flow, ratio: Function, features: Representation, moment: str) -> Violation:
    """Against products of coordinates, which the closed form lacks. A table's own critics miss nothing."""
    if not isinstance(features, GaussianFeatures):
        return violation(flow, ratio, features, moment)
    return Violation.of(*whitened_moments(flow, Traffic.of(flow, ratio, moment), partial(products, features)))


def lead(flow: Flow, first: Tensor, second: Tensor) -> float:
    """By how many standard errors some rows favour the `first` d. Neither may have been fitted to them."""
    first, second = (normalised(ratio, flow, "flow") for ratio in (first, second))
    middle = (first + second) / 2
    critic = (first - second) / (middle + 1e-3)
    onward = torch.lerp(flow.start_shares @ critic[flow.starts], critic[flow.next_state], flow.carry)
    moments = flow.count * flow.ratio * middle[flow.state] * (onward - critic[flow.state])
    blocks = torch.stack([block.sum() for block in moments.tensor_split(BLOCKS)])
    return float(blocks.mean() / (blocks.std() / BLOCKS**0.5).clamp_min(1e-300))
