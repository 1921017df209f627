"""Balancing weights that are non-negative with mean 1, from the dual problem in feature space.

The weights are W = max(Xθ + ν, 0) at the minimum of the convex, piecewise quadratic

    ½ ‖W‖² + ½ λ ‖θ‖² − θᵀt − νn.

Newton's method with an exact line search ends once the set of positive weights stops changing. A small λ
makes that slow from afar, so λ is lowered in stages, each starting from the last.
"""

import torch
from scipy.optimize import brentq
from torch import Tensor

from torchope.estimators.balancing.design import Design

MOST_STEPS = 100


def simplex_weights(design: Design, goal: Tensor) -> Tensor:
    coefficients, scores = torch.zeros_like(goal), goal.new_ones(len(design.data))
    for stage in (1e4, 1e3, 1e2, 1e1, 1.0):
        for _ in range(MOST_STEPS):
            change, shift, descent = _newton(design, goal, stage * design.ridge, coefficients, scores)
            length = _search(
                scores, shift, design.mass, descent, stage * design.ridge * float(change.square().sum())
            )
            before = scores
            coefficients, scores = coefficients + length * change, scores + length * shift
            if torch.equal(before > 0, scores > 0) or (scores - before).abs().max() < 1e-9:
                break
    weights = scores.clamp_min(0)
    return weights / (design.mass * weights).mean()


def _newton(
    design: Design, goal: Tensor, ridge: float, coefficients: Tensor, scores: Tensor
) -> tuple[Tensor, Tensor, float]:
    """The step in θ, the step in the scores Xθ + ν, and how fast the objective falls along them."""
    weights, active = scores.clamp_min(0), (scores > 0).to(scores)
    solve = design.solver(active, ridge)
    gap, missing = goal - design.collect(weights) - ridge * coefficients, len(scores) - design.mass @ weights
    # ν is eliminated through the ridge fit of the constant 1, whose loss is ν's Schur complement.
    constant = solve(design.collect(active))
    curvature = (
        design.mass @ (active * (1 - design.apply(constant))).square() + ridge * constant.square().sum()
    )
    offset = (missing - (constant * gap).sum()) / curvature if curvature > 0 else missing
    change = solve(gap) - offset * constant
    return change, design.apply(change) + offset, float((gap * change).sum() + missing * offset)


def _search(scores: Tensor, shift: Tensor, mass: Tensor, descent: float, curvature: float) -> float:
    """The length, at most 1, that minimises the objective along a step."""
    weights, pull = scores.clamp_min(0), mass * shift

    def slope(length: float) -> float:
        return (
            float(((scores + length * shift).clamp_min_(0) - weights) @ pull) + length * curvature - descent
        )

    if descent <= 0:
        return 0.0
    return 1.0 if slope(1.0) <= 0 else brentq(slope, 0.0, 1.0, xtol=1e-15, rtol=1e-10, disp=False)
