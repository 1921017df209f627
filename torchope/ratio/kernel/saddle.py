"""The game's saddle point when d and the critic are linear in features.

Let θ be d's coefficients, q = Aθ − b the mean moment at each of the critic's features, and Q the second
moment of the rows' moments at the previous d. The critic v maximises vᵀq − vᵀ(Q + λ_h)v / 4, which leaves

    qᵀ(Q + λ_h)⁻¹q + λ_d ‖θ − θ₀‖²,

a least-squares problem in θ. Each of five rounds takes Q at the d of the round before, unless θ has settled.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

ROUNDS = 5


@dataclass(frozen=True)
class Ridges:
    critic: float  # λ_h, and λ_c for the normalisation
    ratio: float  # λ_d
    towards: float = 1.0  # the constant d at θ₀


def iterate(
    slope: Tensor,
    goal: Tensor,
    spread: Callable[[Tensor], Tensor],
    flat: Tensor,
    ridges: Ridges,
    settled: float = 0.0,
) -> Tensor:
    """θ, from A (`slope`), b (`goal`), Q as a function of θ (`spread`), and the θ of d = 1 (`flat`)."""
    centre = ridges.towards * flat
    system = torch.cat([slope, (goal - slope @ centre)[:, None]], 1)
    penalty = ridges.ratio**0.5 * torch.eye(len(flat), len(flat) + 1).to(slope)
    coefficients = flat
    for _ in range(ROUNDS):
        second = spread(coefficients)
        # The relative term keeps the matrix definite under rounding, however large d grows.
        root = torch.linalg.cholesky(second + torch.diag(ridges.critic + 1e-12 * second.diagonal()))
        stacked = torch.cat([torch.linalg.solve_triangular(root, system, upper=False), penalty])
        # QR, as normal equations would square a condition number that the paper's ridges put near 1e8.
        last = coefficients
        coefficients = centre + torch.linalg.lstsq(stacked[:, :-1], stacked[:, -1:], driver="gels")[0][:, 0]
        if (coefficients - last).norm() < settled * coefficients.norm():
            break
    return coefficients
