"""A target's ratio among the actions of one group of a catalogue: π_e(A | group, S) / π_b(A | group, S).

Times the groups' own ratio ρ it is the whole π_e / π_b, and rows so weighted show each group as the target
fills it. So every model of the groups serves as it stands. Logged propensities give it exactly. Without them
it is a first guess v times exp(θᵀg), with θ such that the rows have the target's means of some terms g(S, A):

    θ = argmin  log mean(ρ v exp(θᵀg)) − θᵀ E_e[g]

That is entropy balancing (Hainmueller 2012). The terms are the state's coordinates times the action's
features. The answer is right if they explain either what v misses of the log ratio, or the outcome.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.features.encoding import standardised
from torchope.features.grouping import total
from torchope.features.regressions import minimise

RIDGE, SPREAD = 10.0, 2.0  # rows' worth at least, and a priori the standard deviation of θᵀg
ROUNDS = 150
FAINT = 0.05


@dataclass(frozen=True, eq=False)
class Balanced:
    within: Tensor  # [n]
    gap: float  # the largest that is left between a term's two means, in standard deviations


def balanced(
    weight: Tensor, ratio: Tensor, start: Tensor, terms: list[tuple[Tensor, Tensor, Tensor]]
) -> Balanced:
    """Each of the `terms` is functions of the state, those of the action, and their means under the target.

    All run over the rows, and the terms are the products of a function of each kind. `start` is v.
    """
    share, rows, parts = weight / weight.sum(), len(weight), []
    for state, action, wanted in terms:
        # Scaled so that the loss curves by about 1 in each slope, as the optimiser expects.
        spread = (share @ action.square()).sqrt().clamp_min(1e-3) * rows**0.5
        goal = (share[:, None] * state).T @ (wanted / spread)
        parts.append(
            (state.float(), (action / spread).float(), goal, torch.zeros_like(goal).requires_grad_())
        )
    # A row of a group that the target all but never takes could get any weight, and swamp the regressions.
    base = (share * start * ratio * (ratio >= FAINT * ratio.max().clamp(max=1))).log()
    ridge = max(RIDGE, sum(slope.numel() for *_, slope in parts) / SPREAD**2) / rows

    def scores() -> Tensor:
        return torch.stack([((s @ slope.float()) * a).sum(1) for s, a, _, slope in parts]).sum(0).double()

    def loss() -> Tensor:
        pulls = (ridge / 2 * slope.square().sum() - rows * (slope * goal).sum() for *_, goal, slope in parts)
        return rows * (base + scores()).logsumexp(0) + sum(pulls)

    minimise(loss, *(slope for *_, slope in parts), rounds=ROUNDS)
    with torch.no_grad():
        found = (base + scores()).softmax(0)
    gaps = [((found[:, None] * s).T @ a.double() - goal).abs().flatten() for s, a, goal, _ in parts]
    return Balanced((found / share / ratio).where(found > 0, 0.0), float(torch.cat(gaps).max()) * rows**0.5)


def state_terms(points: Tensor) -> Tensor:
    """A constant, and each coordinate. A rare category is not scaled up, as few rows could balance it."""
    spread = points.double().std(0, correction=0)
    return torch.nn.functional.pad(
        standardised(points.double()) * (2 * spread).clamp(max=1), (1, 0), value=1.0
    )


def unexplained_effects(item: Tensor, shares: Tensor, weights: Tensor, missed: Tensor) -> Tensor:
    """The loadings on each action's own effect, beyond its features.

    The estimate errs by Σ effect · (the target's `shares` − the weighted rows'). Two rows of one action have
    its effect in common, so the products of their residuals show the effects' variance. `missed` is each
    residual times its weight. Where few actions recur, the effects may be all of the residuals.
    """
    mass, sums, mass_squares, squares = total(
        torch.stack([weights, missed, weights**2, missed**2], 1), item, len(shares)
    ).T
    pairs, products = (mass**2 - mass_squares).clamp_min(0), sums**2 - squares
    whole = squares.sum() / mass_squares.sum().clamp_min(1e-300)
    # One standard error above the estimate, as of products of independent residuals.
    fourth = total(weights**4, item, len(shares))
    error = whole * (2 * (mass_squares**2 - fourth).clamp_min(0).sum()).sqrt()
    variance = ((products.sum() + error) / pairs.sum()).where(pairs.sum() > 1e-9, whole)
    return variance.clamp_min(0).minimum(whole).sqrt() * (shares - mass / mass.sum().clamp_min(1e-300))
