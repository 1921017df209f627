"""Whether the fixed features leave part of the values unexplained, tested without training anything.

If Q is right, no function of the state and the action foretells a row's residual. So the residuals of a row's
nearest neighbours in other trajectories must not, and their covariance with its own is what Q misses.
"""

from dataclasses import dataclass

import torch
from scipy.special import ndtri
from torch import Tensor

from torchope.estimators.objective import Objective
from torchope.estimators.values.bellman import Stage, bellman_residuals
from torchope.estimators.values.kernel import KernelValues
from torchope.features.encoding import network_scale, soften, standardised
from torchope.features.grouping import chunks, subsample
from torchope.latent.posterior import expectation

ASKED, KNOWN, NEIGHBOURS = 3_000, 20_000, 8
FOLD = 40  # rows. A minimum is far quicker to take than a ranking
SIGNIFICANT = 3.0  # standard errors
NEGLIGIBLE = 0.01  # of the residuals' variance
LEVEL = 0.05  # of the search through pairs of coordinates
LOOKING_AHEAD = Objective("discounted", 0.9)


@dataclass(frozen=True, eq=False)
class Unexplained:
    share: float  # of the residuals' variance that neighbours have in common
    error: float
    scale: Tensor  # [k]: from 0.1 for a coordinate with no sign of mattering, to 1

    @property
    def shown(self) -> bool:
        return self.share - SIGNIFICANT * self.error > NEGLIGIBLE


def unexplained(outcomes: KernelValues, cluster: Tensor, seed: int) -> Unexplained:
    """Of the logging policy's values. Rows of one `cluster` may depend on each other."""
    data, features = outcomes.data, outcomes.features
    rows = subsample(len(data), KNOWN, seed, cluster.device)
    data, cluster = data.take(rows), cluster[rows]
    missed = soften(standardised(residuals(outcomes)[rows] * outcomes.mass[rows].sqrt())).float()
    points = features.points[data.state]
    scale = network_scale(features).masked_fill(_paired(standardised(points), missed), 1.0)
    acted = data.action_terms * data.action_spread
    points = torch.cat([points * scale, 2 * acted.float()], 1)
    asked, lengths, near = subsample(len(rows), ASKED, seed, rows.device), points.square().sum(1), []
    for part in (asked[piece] for piece in chunks(len(asked), 128)):
        apart = torch.addmm(lengths, points[part], points.T, alpha=-2)
        apart, nearest = _least(apart.masked_fill_(cluster[part, None] == cluster, torch.inf))
        near.append((missed[nearest] * apart.isfinite()).mean(1))
    products = missed[asked] * torch.cat(near)
    return Unexplained(float(products.mean()), float(products.std()) / len(asked) ** 0.5, scale)


def _least(apart: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's NEIGHBOURS least entries, and their places. They lie in the folds with the least of all."""
    folds = max(NEIGHBOURS, apart.shape[1] // FOLD)
    whole = apart.shape[1] // folds * folds
    best = apart[:, :whole].unflatten(1, (-1, folds)).amin(1).topk(NEIGHBOURS, 1, False).indices
    places = torch.arange(apart.shape[1], device=apart.device)
    places = torch.cat(
        [(best[..., None] + places[:whole:folds]).flatten(1), places[whole:].expand(len(best), -1)], 1
    )
    least, among = apart.gather(1, places).topk(NEIGHBOURS, 1, False)
    return least, places.gather(1, among)


def residuals(outcomes: KernelValues) -> Tensor:
    """Each row's departure from its Q under the logging policy, [n]."""
    data, posterior = outcomes.data, outcomes.posterior
    stage = Stage.stationary(outcomes, posterior.behaviour, LOOKING_AHEAD)
    missed = expectation(posterior.full, bellman_residuals(data, posterior, stage)) * data.seen
    # Where the outcomes are exact, what is left is the ridge's doing.
    return missed * (missed.std() > 1e-3 * stage.values.q_logged.std() + 1e-9 * data.reward.abs().max())


def _paired(points: Tensor, missed: Tensor) -> Tensor:
    """The coordinates whose product with some other goes with the residual. A kernel's search misses them."""
    terms = points * missed[:, None]
    deviates = terms.T @ points / (terms.square().T @ points.square()).sqrt().clamp_min(1e-6)
    return deviates.abs().amax(1) > -float(ndtri(LEVEL / deviates.numel()))
