"""The paper's optimal balancing weights, solved in feature space.

With ψ the kernel's features, let X hold each row's E_φ[ψ(S, U)] in the block of its action, and let t be
the same sum under the target. The paper's G is (XXᵀ + λ) / n² and its g is Xt / n², so

    W = G⁻¹g = X (XᵀX + λ)⁻¹ t,

and ‖XᵀW − t‖ / n is the largest bias that a reward function of unit kernel norm can have.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchope.estimators.balancing.design import AdditiveDesign, Design, ProductDesign
from torchope.estimators.balancing.simplex import simplex_weights
from torchope.features.kernels import GaussianFeatures
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior


@dataclass(frozen=True, eq=False)
class Balance:
    value: float  # mean(W R)
    imbalance: float  # the worst-case bias over the kernel's unit ball
    bias_bound: float  # the imbalance times the kernel norm of the reward function fitted by ridge regression
    weigh: Callable[[], Tensor]

    @cached_property
    def weights(self) -> Tensor:
        """W, [n], times what each row counts for."""
        return self.weigh()


class Balancer:
    """The part of the problem that knows no target: XᵀX, factored, and XᵀR."""

    def __init__(self, data: Transitions, posterior: Posterior, features: Representation) -> None:
        self.design: Design = (
            ProductDesign(data, posterior, features)
            if isinstance(features, GaussianFeatures)
            else AdditiveDesign(data, posterior)
        )
        self.solve = self.design.solver(torch.ones_like(data.reward), self.design.ridge)
        self.reward, self.paid = data.reward, self.design.collect(data.reward)
        self.reward_norm = float(self.solve(self.paid).norm())

    def balance(self, target: Tensor, ratio: Tensor, simplex: bool = False) -> Balance:
        """`target` is [m, K or 1, A] and `ratio` is d, [m]. On the simplex, W ≥ 0 with mean 1."""
        design, rows = self.design, len(self.reward)
        goal = design.goal(target, ratio)
        if simplex:
            weights = simplex_weights(design, goal)
            paid, gap = weights * design.mass @ self.reward, goal - design.collect(weights)
        else:
            coefficients = self.solve(goal)
            paid, gap = (coefficients * self.paid).sum(), design.ridge * coefficients
        imbalance = float(gap.norm()) / rows

        def weigh() -> Tensor:
            return design.mass * (weights if simplex else design.apply(coefficients))

        return Balance(float(paid) / rows, imbalance, imbalance * self.reward_norm, weigh)


def balance(
    data: Transitions,
    posterior: Posterior,
    target: Tensor,
    ratio: Tensor,
    features: Representation,
    simplex: bool = False,
) -> Balance:
    """For a single target."""
    return Balancer(data, posterior, features).balance(target, ratio, simplex)
