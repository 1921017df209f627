"""A test of the assumption that the confounder is drawn afresh at every step.

If it is, a row's belief about U cannot be predicted from earlier rows. The part that the row's state
predicts is removed first, since a model's small errors there would pass for persistence.
"""

import torch

from torchope.diagnostics.independence import LEAST_PAIRS, Dependence
from torchope.features.encoding import standardised
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior

SIGNIFICANT = 3.5  # standard errors
ROWS = 200_000
IMAGINED_ROWS = 10


def persistence(data: Transitions, posterior: Posterior, features: Representation) -> Dependence:
    """The strongest, over two lags and the functions of U."""
    data = data.take(slice(ROWS))
    belief = posterior.full[:ROWS] @ (posterior.basis[:, 1:2] if posterior.graded else posterior.basis)
    belief = belief - data.mean(belief)
    coefficients = features.regress(data.state, belief, data.weight, IMAGINED_ROWS)
    residual = standardised(belief - features.apply(coefficients)[data.state])
    residual = residual - data.mean(residual)
    # Two rows at one discrete state are both in its mean, which makes their residuals oppose each other.
    rows = torch.bincount(data.state)[data.state]
    overlap = (2 / (rows + IMAGINED_ROWS) - rows / (rows + IMAGINED_ROWS) ** 2) * data.discrete
    overlap = overlap / (1 - overlap.mean())
    linked = data.follows[1:]
    found = [Dependence()]
    for lag, pairs in ((1, linked), (2, linked[1:] & linked[:-1])):
        shared = (data.state[lag:] == data.state[:-lag]) * overlap[lag:]
        products = (residual[lag:] * residual[:-lag] + shared[:, None] * residual.any(0))[pairs]
        products = products * data.weight[lag:][pairs, None]
        if len(products) >= LEAST_PAIRS:
            found += [Dependence.of(column, SIGNIFICANT) for column in products.T]
    return max(found, key=lambda dependence: dependence.strength)
