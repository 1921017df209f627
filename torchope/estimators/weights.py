"""The importance weights d ρ: the density ratio of states, times ρ = Σ_u q(u) π_e / π_b for the action."""

import torch
from torch import Tensor

from torchope.features.grouping import chunks
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior, expectation


def capped_ratios(data: Transitions, posterior: Posterior, target: Tensor) -> Tensor:
    """π_e / π_b at every level, [n, K]. The cap grows with the rows, and Q speaks for what it cuts."""
    ratios = posterior.action_ratios(data, target)
    # Under logged propensities Q rests on these same ratios, and cannot speak for them.
    ratios = ratios if posterior.propensities_logged else ratios.clamp_(max=max(10, len(data) ** 0.5 / 2))
    return ratios if posterior.within is None else ratios * posterior.within[:, None]


def row_weights(data: Transitions, posterior: Posterior, ratios: Tensor, ratio: Tensor) -> Tensor:
    """d ρ times the weights of each row, from `capped_ratios` and from d at every node."""
    weights, ratio = torch.empty_like(data.reward), ratio.view(len(data.states), -1)
    for part in chunks(len(data)):
        weights[part] = expectation(posterior.full[part], ratio[data.state[part]] * ratios[part])
    return weights.mul_(data.weight).mul_(data.outcome_weight)


def weighted_outcomes(data: Transitions, weights: Tensor) -> tuple[float, float, float]:
    """Under `row_weights`: the mean reward, the chance of an ending, and the rewards' squared errors."""
    mass = weights.sum().clamp_min(1e-300)
    reward = weights @ data.reward / mass
    errors = (data.reward - reward).mul_(weights)
    return float(reward), float(weights[data.terminal].sum() / mass), float(errors @ errors)
