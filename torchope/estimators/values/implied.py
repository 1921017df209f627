"""The ratio d that a regression's model of the steps implies.

It solves the transpose of the values' equations, so it is the weight that the solved value gives to each
state's residuals. It follows slow columns, whose small steps the closed form's ridge would drown.
"""

import torch
from torch import Tensor, linalg

from torchope.estimators.objective import Objective
from torchope.estimators.values.kernel import KernelValues
from torchope.features.grouping import subsample

SAMPLE, ROUNDS = 30_000, 60
DAMPING = 10.0  # so that no lone row is made to meet a moment by itself


def implied_ratio(outcomes: KernelValues, target: Tensor, objective: Objective) -> Tensor:
    """d at every node, with a mean of 1 over the rows."""
    data, posterior = outcomes.data, outcomes.posterior
    gram, _, onward = outcomes.equations(target)
    weights = linalg.solve((gram - objective.carry(onward) + outcomes.ridge).T, outcomes.start)
    # Where restarts are rare, rounding can turn the sign.
    weights = weights / (weights @ gram @ outcomes.one.flatten())
    by_level = outcomes.carried[: posterior.carried_levels] @ weights.view_as(outcomes.one)
    rows = subsample(len(data), SAMPLE, 0, weights.device)
    marginals = posterior.by_node(posterior.full[rows].clamp_min(0))
    design, masses = outcomes.features(data.state[rows]), (data.weight[rows, None] * marginals).T
    levels = [rectified(design, mass, level) for mass, level in zip(masses, by_level, strict=True)]
    ratio = outcomes.features.apply(torch.stack(levels, 1)).clamp_min(0)
    return (ratio / data.mean((posterior.full * ratio[data.state]).sum(1))).flatten()


def rectified(design: Tensor, mass: Tensor, weights: Tensor) -> Tensor:
    """Weights whose function, cut off at zero, has about the moments that these have uncut.

    A bare cut would add weight just where the target seldom goes, such as next to an ending.
    """
    weighted, uncut = design * mass[:, None], design @ weights
    root = linalg.cholesky(weighted.T @ design + DAMPING * torch.eye(len(weights)).to(weights))
    for _ in range(ROUNDS):
        lacking = (uncut - (design @ weights).clamp_min(0)) @ weighted
        weights = weights + torch.cholesky_solve(lacking[:, None], root)[:, 0]
    return weights
