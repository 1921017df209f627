"""A test of the assumption that the confounder is drawn afresh at every step.

If it is, a row's belief about U cannot be predicted from earlier rows. The part that the row's own state
predicts is removed first, since a model's small errors there would pass for persistence.
"""

from dataclasses import dataclass

import torch

from torchope.features.encoding import standardised
from torchope.features.kernels import Features
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior

MOST_CORRELATION = 0.02
SIGNIFICANT = 3.5  # standard errors
ROWS, LEAST_PAIRS = 200_000, 30
IMAGINED_ROWS = 10


@dataclass(frozen=True)
class Persistence:
    correlation: float  # the largest in size, over two lags and the functions of U
    threshold: float


def persistence(data: Transitions, posterior: Posterior, features: Features) -> Persistence:
    data = data.take(slice(ROWS))
    discrete = not posterior.graded
    belief = posterior.full[:ROWS] @ (posterior.basis if discrete else posterior.basis[:, 1:2])
    belief = belief - data.mean(belief)
    coefficients = features.regress(data.state, belief, data.weight, IMAGINED_ROWS)
    surprise = standardised(belief - features.apply(coefficients)[data.state])
    surprise = surprise - data.mean(surprise)
    # Two rows at one discrete state are both in its mean, which makes their surprises oppose each other.
    rows = torch.bincount(data.state)[data.state]
    overlap = (2 / (rows + IMAGINED_ROWS) - rows / (rows + IMAGINED_ROWS) ** 2) * data.discrete
    overlap = overlap / (1 - overlap.mean())
    linked = data.follows[1:]
    found = [Persistence(0.0, MOST_CORRELATION)]
    for lag, pairs in ((1, linked), (2, linked[1:] & linked[:-1])):
        shared = (data.state[lag:] == data.state[:-lag]) * overlap[lag:]
        products = (surprise[lag:] * surprise[:-lag] + shared[:, None] * surprise.any(0))[pairs]
        products = products * data.weight[lag:][pairs, None]
        if len(products) >= LEAST_PAIRS:
            errors = SIGNIFICANT * products.std(0) / len(products) ** 0.5
            means = products.mean(0).tolist()
            found += map(Persistence, means, errors.clamp_min(MOST_CORRELATION).tolist())
    return max(found, key=lambda test: abs(test.correlation) / test.threshold)
