"""Either moment with d and the critic linear in Gaussian features, whose first is the constant.

A takes one pass over the rows, in pieces. Q only weighs the moments, so a sample of rows serves for it.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from torchope.features.grouping import chunks, subsample
from torchope.features.kernels import PIECE, GaussianFeatures
from torchope.ratio.kernel.saddle import Ridges, iterate
from torchope.ratio.moment import Flow

WEIGHTING_ROWS = 20_000
PRIOR_VARIANCE = 1.0  # of each coefficient of d − 1
CRITIC_ROWS = 10.0  # imagined rows of unit variance, for features that few real rows reach
SETTLED = 0.02  # a share of θ. Q only weighs the moments, so a smaller change in it is of second order


@dataclass(frozen=True, eq=False)
class _Piece:
    """Some entries of a flow, with the features of S, of S' (0 after an ending), and of the mean start."""

    flow: Flow
    here: Tensor
    there: Tensor
    start: Tensor

    @staticmethod
    def of(flow: Flow, features: GaussianFeatures, start: Tensor) -> "_Piece":
        return _Piece(flow, features(flow.state), features(flow.next_state).mul_(flow.alive[:, None]), start)

    @cached_property
    def onward(self) -> Tensor:
        """The features of h⁺."""
        return torch.addr(self.there, 1 - self.flow.carry, self.start, beta=self.flow.discount)

    @cached_property
    def change(self) -> Tensor:
        """h⁺ − h(S), and a last column of 1 for the normalisation."""
        change = self.here.new_ones(len(self.here), self.here.shape[1] + 1)
        torch.sub(self.onward, self.here, out=change[:, :-1])
        return change


def gaussian_ratio(flow: Flow, features: GaussianFeatures, moment: str) -> Tensor:
    """The raw solution at every state."""
    rows, device = float(flow.count.sum()), flow.state.device
    starts = _start_moments(flow, features)
    pieces = (_Piece.of(flow.take(part), features, starts[0]) for part in chunks(len(flow), PIECE))
    slope = sum((_slope(piece, starts, moment) for piece in pieces), starts.new_zeros(())) / rows
    sample = _Piece.of(flow.take(subsample(len(flow), WEIGHTING_ROWS, 0, device)), features, starts[0])
    goal, flat = starts.new_zeros(features.width + 1), starts.new_zeros(features.width)
    goal[-1] = flat[0] = 1
    ridges = Ridges(critic=CRITIC_ROWS / min(rows, WEIGHTING_ROWS), ratio=1 / (rows * PRIOR_VARIANCE))
    spread = partial(_spread, sample, starts, moment=moment)
    return features.apply(iterate(slope, goal, spread, flat, ridges, SETTLED))


def _start_moments(flow: Flow, features: GaussianFeatures) -> Tensor:
    """E[ψ(S₀) ψ(S₀)ᵀ], whose first row is the mean of the features ψ."""
    pieces = zip(flow.starts.split(PIECE), flow.start_shares.sqrt().split(PIECE), strict=True)
    values = (features(part) * root[:, None] for part, root in pieces)
    return sum((value.T @ value for value in values), flow.count.new_zeros(()))


def _slope(piece: _Piece, starts: Tensor, moment: str) -> Tensor:
    """The piece's sum towards A, with the normalisation as the last row."""
    flow = piece.flow
    weighted = (flow.count * flow.ratio)[:, None] * piece.here
    if moment == "flow":
        return piece.change.T @ weighted
    arrivals = piece.there.T @ (flow.count[:, None] * piece.there) + flow.count @ (1 - flow.alive) * starts
    return torch.cat([piece.onward.T @ weighted - arrivals, (flow.count @ piece.here)[None]])


def _spread(piece: _Piece, starts: Tensor, coefficients: Tensor, moment: str) -> Tensor:
    """Q, from each row's moment ρ · scaled + plain."""
    flow, ratio = piece.flow, piece.here @ coefficients
    share = flow.count / flow.count.sum()
    if moment == "flow":
        # Here plain is −1 in the last place, which needs no pass over the rows.
        scaled = (ratio * (share * flow.ratio_square).sqrt())[:, None] * piece.change
        second, mean = scaled.T @ scaled, (share * flow.ratio * ratio) @ piece.change
        second[-1] -= mean
        second[:, -1] -= mean
        second[-1, -1] += 1
        return second
    ratio, arrival = ratio[:, None], (piece.there @ coefficients)[:, None] * piece.there
    scaled = torch.cat([ratio * piece.onward, torch.zeros_like(ratio)], 1)
    plain = torch.cat([-torch.addr(arrival, 1 - flow.alive, starts @ coefficients), ratio - 1], 1)
    mean = torch.addcmul(plain, flow.ratio[:, None], scaled).mul_(share.sqrt()[:, None])
    variance = share * (flow.ratio_square - flow.ratio**2)
    noise = variance[variance > 0].sqrt()[:, None] * scaled[variance > 0]
    return mean.T @ mean + noise.T @ noise
