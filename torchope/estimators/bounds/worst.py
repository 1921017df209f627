"""The lowest and highest values under the marginal sensitivity model, as shifts from the value at Γ = 1.

If nothing hidden multiplies an action's odds by more than Γ, a share (1 − π_b)(1 − 1 / Γ) of its outcomes is
an adversary's to move, onto the worst 1 / (1 + Γ) of them. With `tilt` the mass that it adds to each case,
the shift Δ of the value and δ of the relative values solve, in every region,

    δ = Σ mass · (carry · δ' − Δ · cost) + Σ tilt · (residual + carry · δ' − Δ · cost)

Policy iteration alternates the worst tilt with that linear solve, for all strengths and both sides at once.
Over a horizon δ' is the next step's, nothing costs, and one pass backwards is exact.
The model is Tan's (2006), and its worst case at a quantile is that of Dorn and Guo (2023).
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from scipy.special import ndtri
from torch import Tensor

from torchope.estimators.bounds.residuals import Residuals

MOST_ROUNDS, TOLERANCE = 30, 2e-3


@dataclass(frozen=True, eq=False)
class Shifts:
    """Each is [2, strengths]: how far down, and how far up. None is negative, and any may be infinite."""

    plain: Tensor
    margin: Tensor  # the sampling error that an interval at Γ = 1 does not hold already


@dataclass(frozen=True, eq=False)
class Stage:
    """The solution at one step, or at all alike. Each tensor has a row for every strength and side."""

    found: Residuals  # with this step's masses
    residual: Tensor
    now: Tensor  # δ with Δ last
    later: Tensor  # the same, after the step
    tilt: Tensor
    visits: Tensor  # the slopes of Δ in each region's equation


def shifts(
    found: Residuals, strengths: Sequence[float], tolerance: float = TOLERANCE, level: float = 0.95
) -> Shifts:
    # The first row is Γ = 1. Upward rows see the outcomes negated, so that every row seeks the lowest.
    strength = found.residual.new_tensor([1.0, *strengths, *strengths])[:, None]
    sign = torch.ones_like(strength)
    sign[1 + len(strengths) :] = -1
    stages: Iterable[Stage]
    if found.factors is None:
        stages = [stage := _settled(found, sign * found.residual, strength, tolerance)]
        shift, opening = stage.now[:, -1], stage.visits[:, -1:] * stage.now[:, :-1]
    else:
        solutions = _backwards(found, sign, strength)
        stages, shift = _forwards(found, sign, strength, solutions), solutions[0][:, :-1] @ found.start
        opening = solutions[0][:, :-1] - shift[:, None]
    error, optimism = _margin(found, stages, opening.square() @ found.start / found.starts, strength)
    margin = float(ndtri((1 + level) / 2)) * error + optimism
    ends = (end[1:].nan_to_num(torch.inf, torch.inf).clamp_min(0) for end in (-shift, margin))
    return Shifts(*(end.view(2, -1) for end in ends))


def _settled(found: Residuals, residual: Tensor, strength: Tensor, tolerance: float) -> Stage:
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
    return Stage(found, residual, solution, solution, tilt, visits)


def _at_step(
    found: Residuals, step: int, sign: Tensor, strength: Tensor, later: Tensor
) -> tuple[Residuals, Tensor, Tensor]:
    """A step's cases, their residuals, and the worst tilt."""
    assert found.factors is not None
    stepped = replace(
        found, cases=found.cases.scaled(found.factors[step]).shares(found.region, len(found.start))
    )
    residual = sign * found.residual[step]
    return stepped, residual, _tilt(stepped, _outcomes(stepped, residual, later), strength)


def _backwards(found: Residuals, sign: Tensor, strength: Tensor) -> list[Tensor]:
    """δ at each step, and after the last."""
    solutions = [sign.new_zeros(len(sign), len(found.start) + 1)]
    for step in reversed(range(len(found.residual))):
        stepped, residual, tilt = _at_step(found, step, sign, strength, later := solutions[-1])
        gains = tilt * residual + (stepped.cases.mass + tilt) * found.carry * later.index_select(
            1, found.onward
        )
        solutions.append(_sums(gains, found.region, later.shape[1]))
    return solutions[::-1]


def _forwards(found: Residuals, sign: Tensor, strength: Tensor, solutions: list[Tensor]) -> Iterator[Stage]:
    visits = found.start.expand(len(sign), -1)
    for step, (now, later) in enumerate(pairwise(solutions)):
        stepped, residual, tilt = _at_step(found, step, sign, strength, later)
        yield Stage(stepped, residual, now, later, tilt, visits)
        moved = visits.index_select(1, found.region) * (stepped.cases.mass + tilt) * found.carry
        visits = _sums(moved, found.onward, len(found.start))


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
    found: Residuals, stages: Iterable[Stage], starting: Tensor, strength: Tensor
) -> tuple[Tensor, Tensor]:
    """The standard error and the optimism. `starting` is the variance from which starts were logged."""
    cases, groups = found.cases, int(found.group[-1]) + 1
    # A case serves every step, so its influences add up before they are squared.
    influences = sum(_influences(stage, strength) * (stage.found.cases.mass / cases.mass) for stage in stages)
    spread, usual, on_shift = torch.as_tensor(influences)
    # The second term is the error in π_b, which sets the share that is free.
    sampling = (
        spread.square() + (usual * cases.behaviour).square() / (1.001 - cases.behaviour)
    ) @ cases.noise
    thinning = on_shift.square() @ cases.thinning
    error = (sampling.maximum(sampling[0]) + thinning + starting).sqrt() - sampling[0].sqrt()
    # The worst share of few rows is milder than the worst share of all that there could be.
    worth = cases.worth(found.group, groups)[found.group].clamp_min(1)
    optimism = strength[:, 0].sqrt() * (usual.abs() @ (cases.mass / worth))
    return error, optimism


def _influences(stage: Stage, strength: Tensor) -> Tensor:
    """Each case's on the bound, its group's mean loss, and the case's on the shift: [3, rows, cases].

    The edge of the worst share has no part in them.
    """
    found, tilt = stage.found, stage.tilt
    cases, groups = found.cases, int(found.group[-1]) + 1
    outcome = _outcomes(found, stage.residual, stage.later)
    mass = _sums(cases.mass[None], found.group, groups)

    def mean(values: Tensor) -> Tensor:
        return (_sums(cases.mass * values, found.group, groups) / mass).index_select(1, found.group)

    untouched = -(1 - 1 / strength) * cases.mass * (1 - cases.behaviour)
    among_worst = outcome.where(tilt > untouched * (1 - 1e-6), outcome.amin(1, keepdim=True))
    edge = outcome.new_zeros(len(outcome), groups)
    edge.scatter_reduce_(1, found.group.expand_as(outcome), among_worst, "amax", include_self=False)
    loss = tilt / cases.mass * (outcome - edge.index_select(1, found.group))
    scores = outcome + loss
    on_shift = scores - stage.residual - stage.now.index_select(1, found.region)
    return torch.stack([scores - mean(scores), mean(loss), on_shift]) * stage.visits.index_select(
        1, found.region
    )
