"""The model variance that comes of smoothing over a dose.

The weights correct the values' mean error in each cell of the dose. What is left at a given dose is the
error's variation within cells. Take that as a random effect of each finer cell: its variance is what the
residuals' means there vary by beyond chance, as in a one-way analysis of variance. A policy loads on each
effect by the root of its share of the weight, so one that keeps to a single dose bears the whole variance.

No weights correct a network at the very doses that a policy names. Its Bellman errors, of variance σ², show
as the differences between its residuals and a refit's, where the noise cancels. Along a path they are about
independent, and add up. If the dynamics are exact, all of a policy's paths meet the same ones. So they are
taken to be shared in the proportion that they have of the residuals' variance.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchope.features.grouping import total
from torchope.features.transitions import Transitions

SPLIT = 4
SIGNIFICANT = 3.0  # standard errors


def within_cell_errors(data: Transitions, missed: Tensor, weights: Tensor) -> dict[str, Tensor]:
    """The loadings, for each measured part of the action. `missed` is each residual times its weight."""
    if data.dose is None or data.terms is None or not weights.sum() > 0:
        return {}
    errors = {}
    for part, cell in enumerate(data.terms.finer(data.dose, SPLIT)):
        size = (int(cell.max()) // SPLIT + 1) * SPLIT
        mass, sums, squares = (
            total(rows, cell, size).view(-1, SPLIT) for rows in (weights, missed, missed**2)
        )
        mass = mass.clamp_min(1e-12 * float(weights.sum()))
        share = mass / mass.sum(1, keepdim=True)
        seen = (sums - share * sums.sum(1, keepdim=True)).square() / mass
        chance = ((1 - 2 * share) * squares + share**2 * squares.sum(1, keepdim=True)) / mass
        beyond = (seen - chance).sum() - SIGNIFICANT * (2 * SPLIT / (SPLIT - 1)) ** 0.5 * chance.norm()
        errors[f"within the cells of dose {part}"] = torch.sqrt(beyond.clamp_min(0) * mass) / mass.sum()
    return errors


def path_error(
    missed: Tensor, refits: Sequence[Tensor], weights: Tensor, rewards: float, steps: float
) -> float:
    """Of a value that sums so many `rewards` over paths of about so many `steps`."""
    squares = float(weights @ weights) or 1.0
    apart = sum(float((missed - other).square().sum()) for other in refits) / (2 * len(refits) * squares)
    shared = min(1.0, apart * squares / (float(missed @ missed) or 1.0))
    return rewards * (shared * apart / steps) ** 0.5
