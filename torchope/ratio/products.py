"""Products of two coordinates of a state. Across many coordinates, a kernel's few bumps miss them."""

import torch
from torch import Tensor

from torchope.features.kernels import GaussianFeatures

MOST_COORDINATES = 24


def leading(features: GaussianFeatures) -> Tensor:
    """The coordinates that are multiplied: the most relevant."""
    return features.relevance.argsort(descending=True, stable=True)[:MOST_COORDINATES]


def bounded(points: Tensor) -> Tensor:
    """So that no product makes much of an outlier."""
    return 2 * (points / 2).tanh()


def products(features: GaussianFeatures, state: Tensor) -> Tensor:
    terms = bounded(features.points[state][:, leading(features)])
    left, right = torch.triu_indices(terms.shape[1], terms.shape[1], device=state.device)
    return (terms.T[left] * terms.T[right]).T.double()
