"""The paper's estimator with the paper's own settings, for discrete states.

d is the raw closed form under the stationary moment, with β from φ, ridges of 1e-8 and five rounds. It is
neither clipped nor rescaled. The weights are unconstrained, under the additive kernel with λ = 1e-3.
"""

from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.estimators.balancing.weights import Balance, Balancer
from torchope.features.table import DeltaFeatures
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior, importance
from torchope.ratio.kernel.saddle import Ridges
from torchope.ratio.kernel.table import closed_form
from torchope.ratio.moment import pooled_flow

MAX_STATES = 1_500  # the closed form is cubic in the states
RIDGES = Ridges(critic=1e-8, ratio=1e-8, towards=0.0)


def paper_path(
    data: Transitions, posterior: Posterior, target: Tensor, balancer: Balancer | None = None
) -> tuple[Tensor, Balance]:
    """d at every state, and the weights."""
    size = len(data.states)
    if not data.discrete or size > MAX_STATES:
        raise TorchopeError(
            f"The paper's estimator needs states that are categories, at most {MAX_STATES:,} of them. "
            "Use the balanced estimate, which has no such limit."
        )
    beta = importance(data, posterior.blind, posterior.behaviour, target)
    beta = beta if posterior.tilt is None else beta * posterior.tilt
    ratio = closed_form(pooled_flow(data, beta), size, RIDGES, normalisations=2)
    return ratio, (balancer or Balancer(data, posterior, DeltaFeatures(size))).balance(target, ratio)
