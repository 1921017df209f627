"""The bounds' residuals on measurements: values by regression, and a region around each of some centres."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchope.estimators.bounds.cases import MOST_REGIONS, Cases, Regions, bands, cases_of, centred, thinned
from torchope.estimators.bounds.steps import Steps
from torchope.estimators.objective import Objective
from torchope.features.grouping import group
from torchope.features.kernels import GaussianFeatures
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior

REGION_ROWS = 120
RIDGE = 0.3


def measured_regions(
    data: Transitions,
    posterior: Posterior,
    target: Tensor,
    objective: Objective | Steps,
    most: float,
    seed: int,
    features: GaussianFeatures,
    start: Tensor,
) -> Regions | None:
    """`start` is the mean of the features at the starts."""
    cases = cases_of(data, posterior, target, seed)
    if not len(cases.row):
        return None
    cases = thinned(data, cases, seed, most)[0]
    rows, band = data.take(cases.row), bands(posterior)[cases.level]
    weight = cases.mass * cases.mass.sum() / (cases.noise + cases.thinning).sum()
    error = _temporal_differences(rows, cases, weight, features, start, objective)
    residual = _residuals(rows, weight, band, posterior.basis[cases.level], features, error)
    count = min(int(cases.worth(band * 0, 1)) // REGION_ROWS + 1, MOST_REGIONS)
    return Regions(cases, residual, count, lambda state: _nearest(features, state, count))


def _temporal_differences(
    rows: Transitions,
    cases: Cases,
    weight: Tensor,
    features: GaussianFeatures,
    start: Tensor,
    objective: Objective | Steps,
) -> Tensor:
    """[cases, 1 or steps], by least-squares temporal differences or by a regression at each step."""
    alive, width = (~rows.terminal).double(), features.width
    here, there = features(rows.state), features(rows.next_state)

    def regression(factor: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        weighted = (here * (weight * factor)[:, None]).T
        gram = weighted @ here
        gram.diagonal()[1:] += RIDGE
        fit = torch.linalg.solve_ex(gram, weighted)[0]

        def values(outcome: Tensor) -> tuple[Tensor, Tensor]:
            coefficients = fit @ outcome
            return here @ coefficients, there @ coefficients

        return values

    if isinstance(objective, Steps):
        return objective.temporal_differences(rows, cases, regression, slice(None))[0]
    centre = rows.reward.mean() * (objective.name == "average")
    change = torch.cat([here - objective.carry(alive)[:, None] * there, objective.cost(alive)[:, None]], 1)
    weighted, system = (here * weight[:, None]).T, here.new_zeros(width + 1, width + 1)
    system[:-1], system[-1, :-1] = weighted @ change, start
    system.diagonal()[1:-1] += RIDGE
    goal = torch.cat([weighted @ (rows.reward - centre), centre.new_zeros(1)])
    return (rows.reward - centre - change @ torch.linalg.solve_ex(system, goal)[0])[:, None]


def _residuals(
    rows: Transitions,
    weight: Tensor,
    band: Tensor,
    basis: Tensor,
    features: GaussianFeatures,
    error: Tensor,
) -> Tensor:
    """What is left after a regression for each action and band of levels. `basis` is at each case's level."""
    kind, first = group(band, rows.action)
    error = centred(error, weight, kind)
    for among in (kind == index for index in range(len(first))):
        root = weight[among, None].sqrt()
        design = torch.cat([features(rows.state[among]), basis[among]], 1) * root
        gram = design.T @ design
        gram.diagonal().add_(RIDGE)
        whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(gram), design.T, upper=False)
        fitted = whitened.T @ (whitened @ (root * error[among])) / root
        # A fit draws near its among rows, by as much as their leverage.
        spare = (1 - whitened.square().sum(0)).clamp_min(0.01)
        error[among] = (error[among] - fitted) / spare[:, None].sqrt()
    return error


def _nearest(features: GaussianFeatures, state: Tensor, regions: int) -> Tensor:
    centres = features.centres[:: max(1, len(features.centres) // regions)][:regions] * features.relevance
    points = features.points[state].double() * features.relevance
    return torch.addmm(-0.5 * centres.square().sum(1), points, centres.T).argmax(1)
