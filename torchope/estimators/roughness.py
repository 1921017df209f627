"""The model variance that comes of smoothing over a dose.

The weights correct the values' mean error in each cell of the dose. What is left at a given dose is the
error's variation within cells. Take that as a random effect of each finer cell: its variance is what the
residuals' means there vary by beyond chance, as in a one-way analysis of variance. A policy loads on each
effect by the root of its share of the weight, so one that keeps to a single dose bears the whole variance.
"""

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
