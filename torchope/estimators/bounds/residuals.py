"""What an adversary has to work with: each case's outcome, less what its state, level and action predict.

The outcome is R + carry · w(S') − τ · cost, with the target's values at Γ = 1. The change in those values is
solved for on regions: a well-logged discrete state is one, and other states share one with their neighbours.
Cases are compared within groups: a region's level and action, or more of the region where those hold too few
to show a spread. Pooling can only widen the spread, and so the bounds.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import gmres
from torch import Tensor

from torchope.estimators.bounds.cases import Cases, cases_of, thinned
from torchope.estimators.objective import Objective
from torchope.features.grouping import group, subsample, total
from torchope.features.kernels import Features, GaussianFeatures
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior

ENOUGH = 20.0  # rows' worth, to show a spread
MOST_REGIONS, MEASURED_REGION_ROWS = 48, 120
STRAYING = 0.05  # the weight of the logs' own states, where an adversary may lead, beside the target's
DENSE_STATES = 300  # the most that are solved for directly, and as a region each
BANDS = 4  # into which a continuous confounder's nodes are grouped
RIDGE = 0.3


@dataclass(frozen=True, eq=False)
class Residuals:
    """One entry a case, in order of `group`, but for the last two. A region's mass is 1, or 0 if unlogged."""

    cases: Cases
    residual: Tensor
    carry: Tensor
    cost: Tensor
    group: Tensor
    region: Tensor
    onward: Tensor  # the next state's region
    start: Tensor  # [regions]: the share of the starts in each
    starts: float  # how many evenly weighted ones they are as good as


def residuals_of(
    data: Transitions,
    posterior: Posterior,
    features: Features,
    target: Tensor,
    objective: Objective,
    seed: int,
) -> Residuals | None:
    """None if the target takes no logged action."""
    cases = cases_of(data, posterior, target, seed)
    if not len(cases.row):
        return None
    drawn = subsample(len(data.starts), 10_000, seed, data.row.device)
    starts, shares = data.starts[drawn], data.start_weight[drawn] / data.start_weight[drawn].sum()
    if isinstance(features, GaussianFeatures):
        cases = thinned(data, cases, seed)
        rows, band, start = data.take(cases.row), _bands(posterior)[cases.level], shares @ features(starts)
        residual = _measured_residuals(rows, cases, band, posterior.basis, features, start, objective)
        regions = min(int(cases.worth(band * 0, 1)) // MEASURED_REGION_ROWS + 1, MOST_REGIONS)
        region, onward, opening = (
            _nearest(features, own, regions) for own in (rows.state, rows.next_state, starts)
        )
    else:
        cases, values, value = _table_values(data, cases, objective)
        cases = thinned(data, cases, seed)
        rows, band = data.take(cases.row), _bands(posterior)[cases.level]
        residual = _table_residuals(rows, cases, values, value, objective)
        of_state = _alike(cases.worth(rows.state, len(values)), values)
        regions, region, onward = int(of_state.max()) + 1, of_state[rows.state], of_state[rows.next_state]
        opening = of_state[starts]
    groups = _groups(cases, region, band, rows.action)
    alive, order = (~rows.terminal).double(), groups.argsort(stable=True)
    carry = objective.carry(alive) * _staying(cases.worth(region, regions))[region]
    return Residuals(
        cases.shares(region, regions).take(order),
        residual[order],
        carry[order],
        objective.cost(alive)[order],
        groups[order],
        region[order],
        onward[order],
        total(shares, opening, regions),
        1 / float(shares @ shares),
    )


def _staying(worth: Tensor) -> Tensor:
    """A few rows that lead only to one another would hold the chain for ever, so they leak to a start."""
    return (1 - 0.1 / (1 + worth)).where(worth < ENOUGH, 1.0)


def _table_values(data: Transitions, cases: Cases, objective: Objective) -> tuple[Cases, Tensor, float]:
    """The cases weighted by how often the target is at their states, then w at every state, and τ."""
    rows, size = data.take(cases.row), len(data.states)
    alive, centre = (~rows.terminal).double(), float(data.reward.mean()) * (objective.name == "average")
    cases = cases.shares(rows.state, size)
    carried = cases.mass * objective.carry(alive) * _staying(cases.worth(rows.state, size))[rows.state]
    cost, reward = (
        total(cases.mass * own, rows.state, size).cpu().numpy()
        for own in (objective.cost(alive), rows.reward - centre)
    )
    pairs = rows.state.cpu().numpy(), rows.next_state.cpu().numpy()
    steps = sparse.coo_array((carried.cpu().numpy(), pairs), shape=(size, size))
    start = total(data.start_weight, data.starts, size).cpu().numpy() / len(data.starts)
    blocks = [[sparse.eye_array(size) - steps, cost[:, None]], [start[None], None]]
    system = sparse.block_array(blocks, format="csr")
    solution = _solved(system, np.append(reward, 0.0)).to(carried)
    visits = _solved(system.T, np.append(0 * reward, 1.0))[:-1].to(carried).nan_to_num().clamp_min(0)
    logged = data.presence / len(data)
    visits = visits / visits.sum().clamp_min(1e-300) + STRAYING * logged
    return cases.scaled(visits[rows.state]), solution[:-1], centre + float(solution[-1])


def _solved(system: sparse.sparray, goal: np.ndarray) -> Tensor:
    if len(goal) <= DENSE_STATES:
        return torch.linalg.solve_ex(torch.as_tensor(system.toarray()), torch.as_tensor(goal))[0]
    return torch.as_tensor(gmres(system, goal, rtol=1e-5, restart=60, maxiter=8)[0])


def _table_residuals(
    rows: Transitions, cases: Cases, values: Tensor, value: float, objective: Objective
) -> Tensor:
    alive = (~rows.terminal).double()
    surprise = rows.reward + objective.carry(alive) * values[rows.next_state] - values[rows.state]
    surprise -= value * objective.cost(alive)
    # What a level and an action add at every state is no spread, even where thin cells are pooled.
    kind, first = group(cases.level, rows.action)
    return surprise - _means(surprise, cases.mass, kind, len(first))


def _measured_residuals(
    rows: Transitions,
    cases: Cases,
    band: Tensor,
    basis: Tensor,
    features: GaussianFeatures,
    start: Tensor,
    objective: Objective,
) -> Tensor:
    """By least-squares temporal differences, and then a regression for each action and band of levels."""
    alive, width = (~rows.terminal).double(), features.width
    weight = cases.mass * cases.mass.sum() / (cases.noise + cases.thinning).sum()
    here, centre = features(rows.state), rows.reward.mean() * (objective.name == "average")
    change = here - objective.carry(alive)[:, None] * features(rows.next_state)
    change = torch.cat([change, objective.cost(alive)[:, None]], 1)
    weighted, system = (here * weight[:, None]).T, here.new_zeros(width + 1, width + 1)
    system[:-1], system[-1, :-1] = weighted @ change, start
    system.diagonal()[1:-1] += RIDGE
    goal = torch.cat([weighted @ (rows.reward - centre), centre.new_zeros(1)])
    surprise = rows.reward - centre - change @ torch.linalg.solve_ex(system, goal)[0]

    kind, first = group(band, rows.action)
    surprise -= _means(surprise, weight, kind, len(first))
    for own in (kind == index for index in range(len(first))):
        root = weight[own].sqrt()
        design = torch.cat([here[own], basis[cases.level[own]]], 1) * root[:, None]
        gram = design.T @ design
        gram.diagonal().add_(RIDGE)
        whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(gram), design.T, upper=False)
        fitted = whitened.T @ (whitened @ (root * surprise[own])) / root
        # A fit draws near its own rows, by as much as their leverage.
        surprise[own] = (surprise[own] - fitted) / (1 - whitened.square().sum(0)).clamp_min(0.01).sqrt()
    return surprise


def _means(values: Tensor, weight: Tensor, index: Tensor, size: int) -> Tensor:
    return (total(weight * values, index, size) / total(weight, index, size))[index]


def _bands(posterior: Posterior) -> Tensor:
    prior = posterior.prior
    if posterior.basis.shape[1] == len(prior):
        return torch.arange(len(prior), device=prior.device)
    return ((prior.cumsum(0) - prior / 2) * BANDS).long().clamp(max=BANDS - 1)


def _nearest(features: GaussianFeatures, state: Tensor, regions: int) -> Tensor:
    centres = features.centres[:: max(1, len(features.centres) // regions)][:regions] * features.relevance
    points = features.points[state].double() * features.relevance
    return torch.addmm(-0.5 * centres.square().sum(1), points, centres.T).argmax(1)


def _alike(worth: Tensor, values: Tensor) -> Tensor:
    """Each state's region. Thin states share one with those nearest in value."""
    many = (worth >= ENOUGH).sum() > DENSE_STATES
    least = max(ENOUGH, float(worth.sum()) / MOST_REGIONS) if many else ENOUGH
    full = worth >= least
    order = values.argsort(stable=True)
    filled = (worth * ~full)[order].cumsum(0) // max(least, float(worth @ (~full).double()) / MOST_REGIONS)
    shared = torch.empty_like(order).scatter_(0, order, filled.clamp(max=filled[-1] - 1).clamp_min(0).long())
    return group(torch.where(full, -1 - torch.arange(len(full), device=full.device), shared))[0]


def _groups(cases: Cases, region: Tensor, band: Tensor, action: Tensor) -> Tensor:
    """Thin groups give up their action, and if they are still thin, their level."""
    keys = [action, band]
    for dropped in range(len(keys)):
        index, first = group(region, *keys)
        keys[dropped] = keys[dropped].where(cases.worth(index, len(first))[index] >= ENOUGH, -1)
    return group(region, *keys)[0]
