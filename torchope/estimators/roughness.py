"""The error that comes of smoothing over a measured action.

The weights correct the outcome model's mean error in each cell of the dose. What is left at a given dose
is the error's variation within cells, which shows in the residuals' means over finer cells.
"""

import math

from torch import Tensor

from torchope.features.grouping import total
from torchope.features.transitions import Transitions

SPLIT = 4
SIGNIFICANT = 3.0  # standard errors


def roughness(data: Transitions, missed: Tensor, weights: Tensor) -> float:
    """Its root mean square under the target, beyond chance. `missed` is each residual times its weight."""
    if data.dose is None or data.terms is None or not weights.sum() > 0:
        return 0.0
    excess = 0.0
    for cell in data.terms.finer(data.dose, SPLIT):
        size = (int(cell.max()) // SPLIT + 1) * SPLIT
        mass, sums, squares = (total(own, cell, size).view(-1, SPLIT) for own in (weights, missed, missed**2))
        mass = mass.clamp_min(1e-12 * float(weights.sum()))
        share = mass / mass.sum(1, keepdim=True)
        seen = (sums - share * sums.sum(1, keepdim=True)).square() / mass
        chance = ((1 - 2 * share) * squares + share**2 * squares.sum(1, keepdim=True)) / mass
        beyond = (seen - chance).sum() - SIGNIFICANT * (2 * SPLIT / (SPLIT - 1)) ** 0.5 * chance.norm()
        excess += max(float(beyond / weights.sum()), 0.0)
    return math.sqrt(excess)
