"""Self-normalised weighting by logged propensities, step by step (Precup, Sutton and Singh 2000).

With W_t the product of a trajectory's ratios π_e / π_b up to step t, which stays as it is after an ending,

    value = Σ_t γᵗ μ_t,    μ_t = Σ W_t R_t / Σ W_t,    influence = Σ_t γᵗ W_t (R_t − μ_t) / mean W_t.

It needs no model of the states, so the doubly robust estimate need never be less sure than it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.estimators.estimands import Estimand, LongRun
from torchope.estimators.weights import capped_ratios
from torchope.features.grouping import effective_rows
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior

LEAST_TRAJECTORIES = 100.0  # effective ones. Products of ratios that rest on fewer hide their own variance


@dataclass(frozen=True, eq=False)
class Weighted:
    value: float
    influence: Tensor  # [trajectories]
    weights: Tensor  # [n]: γᵗ W_t over its sum at that step, which is each row's part in the value


def self_normalised(data: Transitions, posterior: Posterior, estimand: Estimand) -> Weighted | None:
    """None unless the ratios are exact, and the logs show every trajectory whole."""
    steps, discount, longest = estimand.stage_count, 1.0, int(data.step.max()) + 1
    if isinstance(estimand, LongRun):
        steps, discount = longest + 1, estimand.objective.discount
        if estimand.objective.per_step and longest > 1:
            return None
    if not posterior.exact or estimand.responses or data.dose is not None or not _whole(data, steps):
        return None
    product, value, known = data.start_weight.clone(), 0.0, None
    influence, weights = torch.zeros_like(product), torch.zeros_like(data.reward)
    for step, rows in enumerate(data.step.argsort().split(data.step.bincount().tolist())[:steps]):
        if (target := estimand.policy(min(step, estimand.stage_count - 1))) is not known:
            known, ratios = target, capped_ratios(data, posterior, target)[:, 0]
        owner = data.trajectory[rows]
        product[owner] *= ratios[rows]
        if not product.any() or (step and effective_rows(product) < LEAST_TRAJECTORIES):
            return None
        share = product / product.sum()
        reward = torch.zeros_like(product).index_copy_(0, owner, data.reward[rows])
        mean = float(share @ reward)
        value += discount**step * mean
        influence += discount**step * len(share) * share * (reward - mean)
        weights[rows] = discount**step * share[owner]
    return Weighted(value, influence, weights)


def _whole(data: Transitions, steps: int) -> bool:
    """Whether every trajectory shows each outcome until it ends, or for so many steps."""
    counted = data.step < steps
    unbroken = data.seen & (data.terminal != data.follows.roll(-1)).logical_or(data.step == steps - 1)
    return bool((unbroken | ~counted).all()) and int((data.step == 0).sum()) == len(data.starts)
