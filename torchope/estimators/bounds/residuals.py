"""What an adversary has to work with: each case's outcome, less what its state, level and action predict.

The outcome is R + carry · V(S') − τ · cost, with the target's values at Γ = 1. The change in those values is
solved for on regions: a well-logged discrete state is one, and other states share one with their neighbours.
Cases are compared within groups: a region's level and action, or more of the region where those hold too few
to show a spread. Pooling can only widen the spread, and so the bounds.

Shared regions are an approximation that can err either way, as an adversary cannot steer within one. That
matters most where states mix slowly or Γ is large.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from torchope.estimators.bounds.cases import ENOUGH, Cases, bands
from torchope.estimators.bounds.measured import measured_regions
from torchope.estimators.bounds.steps import Steps
from torchope.estimators.bounds.tables import table_regions
from torchope.estimators.objective import Objective
from torchope.features.grouping import group, subsample, total
from torchope.features.kernels import GaussianFeatures
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior
from torchope.ratio.chains import staying_at


@dataclass(frozen=True, eq=False)
class Residuals:
    """One entry a case, in order of `group`, but for the starts. A region's mass is 1, or 0 if unlogged."""

    cases: Cases
    residual: Tensor  # [1 or a horizon's steps, cases]
    carry: Tensor
    cost: Tensor
    group: Tensor
    region: Tensor
    onward: Tensor  # the next state's region
    start: Tensor  # [regions]: the share of the starts in each
    starts: float  # how many evenly weighted ones they are as good as
    factors: list[Tensor] | None  # for each step of a horizon: what it multiplies the masses by


def residuals_of(
    data: Transitions,
    posterior: Posterior,
    features: Representation,
    target: Tensor,
    objective: Objective | Steps,
    seed: int,
) -> Residuals | None:
    """None if the target takes no logged action."""
    drawn = subsample(len(data.starts), 10_000, seed, data.row.device)
    starts, shares = data.starts[drawn], data.start_weight[drawn] / data.start_weight[drawn].sum()
    most = objective.most_cases if isinstance(objective, Steps) else math.inf
    if isinstance(features, GaussianFeatures):
        start = shares @ features(starts)
        found = measured_regions(data, posterior, target, objective, most, seed, features, start)
    else:
        found = table_regions(data, posterior, target, objective, most, seed)
    if found is None:
        return None
    cases, regions, rows = found.cases, found.count, data.take(found.cases.row)
    region, onward, opening = map(found.of_state, (rows.state, rows.next_state, starts))
    groups = _groups(cases, region, bands(posterior)[cases.level], rows.action)
    alive, order = (~rows.terminal).double(), groups.argsort(stable=True)
    carry = objective.carry(alive) * staying_at(
        region, onward, rows.terminal, cases.mass, cases.worth(region, regions)
    )
    cases, factors = cases.shares(region, regions).take(order), None
    if isinstance(objective, Steps):
        carry, factors = alive, list(objective.factors(rows.take(order), cases, range(objective.count)))
    return Residuals(
        cases,
        found.residual[order].T.contiguous(),
        carry[order],
        objective.cost(alive)[order],
        groups[order],
        region[order],
        onward[order],
        total(shares, opening, regions),
        1 / float(shares @ shares),
        factors,
    )


def _groups(cases: Cases, region: Tensor, band: Tensor, action: Tensor) -> Tensor:
    """Thin groups give up their action, and if they are still thin, their level."""
    keys = [action, band]
    for dropped in range(len(keys)):
        index, first = group(region, *keys)
        keys[dropped] = keys[dropped].where(cases.worth(index, len(first))[index] >= ENOUGH, -1)
    return group(region, *keys)[0]
