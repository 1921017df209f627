"""The paper's optimal balancing weights, solved in feature space.

With ψ the kernel's features, let X hold each row's E_φ[ψ(S, U)] in the block of its action, and let t be
the same sum under the target. The paper's G is (XXᵀ + λ) / n² and its g is Xt / n², so

    W = G⁻¹g = X (XᵀX + λ)⁻¹ t,

and ‖XᵀW − t‖ / n is the largest bias that a reward function of unit kernel norm can have.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchope._estimators.balancing_design import AdditiveDesign, Design, ProductDesign
from torchope._estimators.balancing_simplex import simplex_weights
from torchope._features.kernels import DeltaFeatures, Features
from torchope._latent.posterior import Posterior
from torchope._transitions import Transitions


@dataclass(frozen=True, eq=False)
class Balance:
    weights: Tensor  # [n]; the estimate is mean(W R)
    imbalance: float  # the worst-case bias over the kernel's unit ball
    bias_bound: float  # the imbalance times the kernel norm of the reward function fitted by ridge regression


def balance(
    data: Transitions,
    posterior: Posterior,
    target: Tensor,
    ratio: Tensor,
    features: Features,
    simplex: bool = False,
) -> Balance:
    """`target` is [m, K or 1, A] and `ratio` is d, [m]. On the simplex, W ≥ 0 with mean 1."""
    design: Design = (
        AdditiveDesign(data, posterior)
        if isinstance(features, DeltaFeatures)
        else ProductDesign(data, posterior, features)
    )
    goal = design.goal(target, ratio)
    solve = design.solver(torch.ones_like(data.reward), design.ridge)
    if simplex:
        weights = simplex_weights(design, goal)
        gap = goal - design.collect(weights)
    else:
        coefficients = solve(goal)
        weights, gap = design.apply(coefficients), design.ridge * coefficients
    imbalance = float(gap.norm()) / len(data)
    return Balance(weights, imbalance, imbalance * float(solve(design.collect(data.reward)).norm()))
