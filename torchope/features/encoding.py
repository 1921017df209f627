"""States as standardised points, the same whatever a column's units and offset."""

from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.features.bumps import asked_bumps
from torchope.features.grouping import chunks, subsample
from torchope.features.kernels import CENTRES, REACH, Bumps, GaussianFeatures, nystrom
from torchope.features.relevance import relevance
from torchope.features.representation import Representation
from torchope.features.table import DeltaFeatures
from torchope.features.transitions import EARLIER_PROXIES, PAST, Transitions

CODE_WIDTH = 32  # a column with more categories than this gets a random code in place of indicators
BULK = 5.0  # standard deviations, past which values are compressed
WILD = 3.0  # spans of the middle nine tenths. For a normal column, that is 11.5 standard deviations out


@dataclass(frozen=True, eq=False)
class Encoding:
    """What is learned from the logs about states with measurements. A checkpoint stores it."""

    centre: Tensor  # [columns]
    scale: Tensor  # [columns]
    relevance: Tensor  # [coordinates]
    centres: Tensor  # [CENTRES, coordinates]
    bumps: list[int] | None = None  # the fields of `Bumps`


def learn_encoding(data: Transitions, seed: int) -> Encoding | None:
    if data.discrete:
        return None
    sample = data.states[subsample(len(data.states), 200_000, seed, data.states.device)]
    # One mistyped value would otherwise set a column's scale, and squeeze all the rest into a point.
    sample = sample.where(~is_wild(sample), sample.median(0).values)
    centre, spread = sample.mean(0), sample.std(0, correction=0)
    constant = spread <= 1e-13 * centre.abs()
    # The skew fixes each column's direction, so that a negative unit changes nothing either.
    direction = torch.where(((sample - centre) / spread).pow(3).sum(0) < -1e-6, -1.0, 1.0)
    scale = (direction * spread).masked_fill(constant, torch.inf)
    points = _points(data, centre, scale)
    centres = points[data.state[subsample(len(data), CENTRES, seed, points.device)]]
    kernels = [nystrom(points, bandwidths := relevance(data, points, centres, seed), centres)]
    if (past := coordinates_of(data, data.columns_of(PAST, EARLIER_PROXIES))).any():
        # A target takes the past far from what was logged. Only lines reach there, so they come first.
        spread = centres.double().var(0) @ (bandwidths * ~past).square()
        kernels.insert(
            0, nystrom(points, REACH * bandwidths * ~past / spread.clamp_min(1e-6).sqrt(), centres)
        )
    kernel, bumps = asked_bumps(data, kernels, coordinates_of(data, range(data.own_columns)), seed)
    return Encoding(centre, scale, kernel.relevance, centres, None if bumps is None else list(bumps))


def features_of(data: Transitions, encoding: Encoding | None) -> Representation:
    if encoding is None:
        return DeltaFeatures(len(data.states), _points(data, data.states[0] * 0, data.states[0] ** 0))
    points = _points(data, encoding.centre, encoding.scale)
    bumps = Bumps(*encoding.bumps) if encoding.bumps else None
    return nystrom(points, encoding.relevance, encoding.centres, bumps).tabulated()


def state_features(data: Transitions, seed: int = 0) -> Representation:
    """The features that a fit with this seed gives the states."""
    return features_of(data, learn_encoding(data, seed))


def coordinates_of(data: Transitions, columns: Collection[int]) -> Tensor:
    """Marks the coordinates of a point that some of the state's columns give. Measurements come first."""
    owners = [column for column, size in enumerate(data.state_sizes) if not size]
    owners += [column for column, size in enumerate(data.state_sizes) for _ in range(min(size, CODE_WIDTH))]
    return torch.tensor([column in columns for column in owners], device=data.row.device)


def network_scale(features: GaussianFeatures) -> Tensor:
    """Networks see every coordinate, but those that seem to matter to nothing only faintly."""
    return (2 * features.relevance / features.relevance.max()).clamp(0.1, 1).float()


def soften(values: Tensor) -> Tensor:
    """The identity in the bulk of a standardised column, and logarithmic in its tails."""
    inside = values.clamp(-BULK, BULK)
    return inside + values.sign() * (values - inside).abs().log1p()


def is_wild(values: Tensor) -> Tensor:
    """The values that lie far outside the middle nine tenths of their column, if those vary."""
    if not len(values):
        return values > 0
    tail = len(values) // 20
    low, high = (values.kthvalue(place, 0).values for place in (tail + 1, len(values) - tail))
    return (torch.maximum(low - values, values - high) > WILD * (high - low)) & (high > low)


def standardised(values: Tensor, shares: Tensor | None = None) -> Tensor:
    """Each column with mean 0 and variance 1, or all zero if it is constant. `shares` weigh the rows."""
    mean = (lambda rows: rows.mean(0)) if shares is None else shares.matmul
    centred = values - (centre := mean(values))
    spread = mean(centred.square()).sqrt()
    return centred.mul_(spread.reciprocal().where(spread > 1e-12 * centre.abs(), 0.0))


def _points(data: Transitions, centre: Tensor, scale: Tensor) -> Tensor:
    codes = {column: _codes(size).to(centre) for column, size in enumerate(data.state_sizes) if size}
    measured = [column for column, size in enumerate(data.state_sizes) if not size]

    def encode(states: Tensor) -> Tensor:
        categories = [code[states[:, column].long()] for column, code in codes.items()]
        return torch.cat([soften((states - centre) / scale)[:, measured], *categories], 1).float()

    return torch.cat([encode(data.states[part]) for part in chunks(len(data.states))])


def _codes(categories: int) -> Tensor:
    """Two categories lie about as far apart as two values of a standardised measurement."""
    if categories <= CODE_WIDTH:
        return torch.eye(categories) - 1 / categories
    return torch.randn(categories, CODE_WIDTH, generator=torch.Generator().manual_seed(0)) / CODE_WIDTH**0.5
