"""A few numbers that stand for a state in a test, and what the state predicts of others."""

import torch
from torch import Tensor

from torchope.features.encoding import standardised
from torchope.features.representation import Representation, outer
from torchope.features.transitions import Transitions

IMAGINED_ROWS = 10


def state_terms(data: Transitions, features: Representation) -> Tensor:
    return standardised(features.summary(data))


def predicted(
    values: Tensor, data: Transitions, features: Representation, taught: slice = slice(None)
) -> Tensor:
    """At each row's state, from the rows `taught`."""
    values = values[taught].double()
    coefficients = features.regress(data.state[taught], values, values.new_ones(len(values)), IMAGINED_ROWS)
    return features.linear(data.state)(coefficients).float()


def with_state(residuals: Tensor, data: Transitions, features: Representation) -> Tensor:
    """Products that have mean zero unless the state tells of the residuals, in a simple way or in any."""
    # The first half of the rows shows where to look in the second.
    told = predicted(residuals, data, features, slice(len(residuals) // 2))
    told[: len(residuals) // 2] = 0
    return torch.cat([outer(residuals, state_terms(data, features)), residuals * told], 1)
