"""The lowest and highest values under the marginal sensitivity model, as shifts from the value at Γ = 1.

If nothing hidden multiplies an action's odds by more than Γ, a share (1 − π_b)(1 − 1 / Γ) of its outcomes is
an adversary's to move, onto the worst 1 / (1 + Γ) of them. With `tilt` the mass that it adds to each case,
the shift Δ of the value and δ of the relative values solve, in every region,

    δ = Σ mass · (carry · δ' − Δ · cost) + Σ tilt · (residual + carry · δ' − Δ · cost)

Policy iteration alternates the worst tilt with that linear solve, for all strengths and both sides at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from scipy.special import ndtri
from torch import Tensor

from torchope.estimators.bounds.residuals import Residuals
from torchope.estimators.intervals import LEVEL

MOST_ROUNDS, TOLERANCE = 30, 2e-3


@dataclass(frozen=True, eq=False)
class Shifts:
    """Each is [2, strengths]: how far down, and how far up. None is negative, and any may be infinite."""

    plain: Tensor
    margin: Tensor  # the sampling error that an interval at Γ = 1 does not hold already


def shifts(found: Residuals, strengths: Sequence[float], tolerance: float = TOLERANCE) -> Shifts:
    # The first row is Γ = 1. Upward rows see the outcomes negated, so that every row seeks the lowest.
    strength = found.residual.new_tensor([1.0, *strengths, *strengths])[:, None]
    residual = found.residual.repeat(len(strength), 1)
    residual[1 + len(strengths) :] *= -1
    solution = residual.new_zeros(len(strength), len(found.start) + 1)
    tilt, visits = torch.zeros_like(residual), torch.zeros_like(solution)
    moving = torch.arange(len(strength), device=strength.device)
    for _ in range(MOST_ROUNDS):
        before = solution[moving]
        tilt[moving] = _tilt(found, _outcomes(found, residual[moving], before), strength[moving])
        solution[moving], visits[moving] = _solve(found, residual[moving], tilt[moving])
        after = solution[moving, -1]
        moving = moving[(after - before[:, -1]).abs() > tolerance * after.abs()]
        if not len(moving):
            break
    margin = _margin(found, residual, solution, tilt, visits, strength)
    ends = (own[1:].nan_to_num(torch.inf, torch.inf).clamp_min(0) for own in (-solution[:, -1], margin))
    return Shifts(*(own.view(2, -1) for own in ends))


def _outcomes(found: Residuals, residual: Tensor, solution: Tensor) -> Tensor:
    return residual + found.carry * solution.index_select(1, found.onward) - solution[:, -1:] * found.cost


def _sums(values: Tensor, index: Tensor, size: int) -> Tensor:
    return values.new_zeros(len(values), size).scatter_add_(1, index.expand_as(values), values)


def _tilt(found: Residuals, outcome: Tensor, strength: Tensor) -> Tensor:
    """It sums to 0 in every group. The case at the edge of the worst share is split."""
    free = found.cases.mass * (1 - found.cases.behaviour)
    of_group = _sums(free[None], found.group, int(found.group[-1]) + 1)[0]
    # One sort orders every group, since the groups lie further apart than any two outcomes.
    keys = found.group + outcome / (3 * outcome.abs().amax(1, keepdim=True).clamp_min(1e-300))
    order = torch.as_tensor(keys.cpu().numpy().argsort(1), device=keys.device)
    ordered = free.expand_as(order).gather(1, order)
    earlier = ordered.cumsum(1) - ordered - (of_group.cumsum(0) - of_group)[found.group]
    worst = (of_group[found.group] / (1 + strength) - earlier).clamp_min(0).minimum(ordered)
    return (1 - 1 / strength) * ((1 + strength) * torch.empty_like(worst).scatter_(1, order, worst) - free)


def _solve(found: Residuals, residual: Tensor, tilt: Tensor) -> tuple[Tensor, Tensor]:
    """δ with Δ last, and the slopes of Δ in each region's equation and then in the starts'."""
    size, mass = len(found.start) + 1, found.cases.mass + tilt
    system = _sums(-mass * found.carry, found.region * size + found.onward, size**2).view(-1, size, size)
    system[:, :, -1], system[:, -1, :-1] = _sums(mass * found.cost, found.region, size), found.start
    system.diagonal(dim1=1, dim2=2)[:, :-1] += 1
    factors, pivots, _ = torch.linalg.lu_factor_ex(system)
    goal = _sums(tilt * residual, found.region, size)[..., None]
    last = torch.zeros_like(goal)
    last[:, -1] = 1
    solution = torch.linalg.lu_solve(factors, pivots, goal)
    return solution[..., 0], torch.linalg.lu_solve(factors, pivots, last, adjoint=True)[..., 0]


def _margin(
    found: Residuals, residual: Tensor, solution: Tensor, tilt: Tensor, visits: Tensor, strength: Tensor
) -> Tensor:
    """From each case's influence on the bound, in which the edge of the worst share has no part."""
    cases, groups = found.cases, int(found.group[-1]) + 1
    outcome, visited = _outcomes(found, residual, solution), visits.index_select(1, found.region)
    mass = _sums(cases.mass[None], found.group, groups)

    def mean(values: Tensor) -> Tensor:
        return (_sums(cases.mass * values, found.group, groups) / mass).index_select(1, found.group)

    untouched = -(1 - 1 / strength) * cases.mass * (1 - cases.behaviour)
    among_worst = outcome.where(tilt > untouched * (1 - 1e-6), outcome.amin(1, keepdim=True))
    edge = outcome.new_zeros(len(outcome), groups)
    edge.scatter_reduce_(1, found.group.expand_as(outcome), among_worst, "amax", include_self=False)
    loss = tilt / cases.mass * (outcome - edge.index_select(1, found.group))
    usual, scores = mean(loss), outcome + loss
    # The second term is the error in π_b, which sets the share that is free.
    squares = (scores - mean(scores)).square() + (usual * cases.behaviour).square() / (
        1.001 - cases.behaviour
    )
    sampling = (visited.square() * squares) @ cases.noise
    own = scores - residual - solution.index_select(1, found.region)
    thinning = (visited * own).square() @ cases.thinning
    starting = visits[:, -1].square() * (solution[:, :-1].square() @ found.start) / found.starts
    error = (sampling.maximum(sampling[0]) + thinning + starting).sqrt() - sampling[0].sqrt()
    # The worst share of few rows is milder than the worst share of all that there could be.
    worth = cases.worth(found.group, groups)[found.group].clamp_min(1)
    optimism = strength[:, 0].sqrt() * ((visited * usual).abs() @ (cases.mass / worth))
    return float(ndtri((1 + LEVEL) / 2)) * error + optimism
