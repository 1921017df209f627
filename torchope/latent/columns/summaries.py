"""A few numbers that stand for a category or a state in a test, and what the state predicts of others."""

import torch
from torch import Tensor

from torchope.features.encoding import standardised
from torchope.features.grouping import total
from torchope.features.kernels import Features, GaussianFeatures, ridge
from torchope.features.transitions import Transitions

MOST_TERMS, DEGREE = 8, 3
IMAGINED_ROWS = 10


def contrasts(size: int) -> Tensor:
    """Polynomials in a category's rank, [size, up to DEGREE], without the constant."""
    powers = torch.linspace(-1, 1, size)[:, None] ** torch.arange(min(size, DEGREE + 1))
    return torch.linalg.qr(powers).Q[:, 1:] * size**0.5


def state_terms(data: Transitions, features: Features) -> Tensor:
    if isinstance(features, GaussianFeatures):
        points = features.points[data.state][:, features.relevance.argsort(descending=True)[: MOST_TERMS - 2]]
        return standardised(torch.cat([points, points[:, :2].abs()], 1))
    states = data.states[data.state].long()
    columns = [
        contrasts(size).to(states.device)[own] for size, own in zip(data.state_sizes, states.T, strict=True)
    ]
    by_degree = [own[:, degree : degree + 1] for degree in range(DEGREE) for own in columns]
    return standardised(torch.cat(by_degree, 1)[:, :MOST_TERMS])


def predicted(values: Tensor, data: Transitions, features: Features, taught: slice = slice(None)) -> Tensor:
    """At each row's state, from the rows `taught`."""
    state, values = data.state[taught], values[taught].double()
    if isinstance(features, GaussianFeatures):
        design = features(data.state)
        return (design @ ridge(design[taught], values, IMAGINED_ROWS)).float()
    rows = torch.bincount(state, minlength=features.width)[:, None]
    return (total(values, state, features.width) / (rows + IMAGINED_ROWS))[data.state].float()


def with_state(surprises: Tensor, data: Transitions, features: Features) -> Tensor:
    """Products that have mean zero unless the state tells of the surprises, in a simple way or in any."""
    # The first half of the rows shows where to look in the second.
    told = predicted(surprises, data, features, slice(len(surprises) // 2))
    told[: len(surprises) // 2] = 0
    return torch.cat([outer(surprises, state_terms(data, features)), surprises * told], 1)


def outer(left: Tensor, right: Tensor) -> Tensor:
    return (left[:, :, None] * right[:, None]).flatten(1)
