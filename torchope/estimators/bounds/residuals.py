"""What an adversary has to work with: each case's outcome, less what its state, level and action predict.

The outcome is R + carry · w(S') − τ · cost, with the target's values at Γ = 1. The change in those values is
solved for on regions: a well-logged discrete state is one, and other states share one with their neighbours.
Cases are compared within groups: a region's level and action, or more of the region where those hold too few
to show a spread. Pooling can only widen the spread, and so the bounds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from scipy import sparse
from torch import Tensor

from torchope.estimators.bounds.cases import Cases, cases_of, thinned
from torchope.estimators.bounds.steps import Steps
from torchope.estimators.objective import Objective
from torchope.features.grouping import group, subsample, total
from torchope.features.kernels import Features, GaussianFeatures
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior
from torchope.ratio.chains import Chain, staying_at

ENOUGH = 20.0  # rows' worth, to show a spread
MOST_REGIONS, MEASURED_REGION_ROWS = 48, 120
STRAYING = 0.05  # the weight of the logs' own states, where an adversary may lead, beside the target's
DENSE_STATES = 300  # the most that are a region each
BANDS = 4  # into which a continuous confounder's nodes are grouped
RIDGE = 0.3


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
    features: Features,
    target: Tensor,
    objective: Objective | Steps,
    seed: int,
) -> Residuals | None:
    """None if the target takes no logged action."""
    cases = cases_of(data, posterior, target, seed)
    if not len(cases.row):
        return None
    drawn = subsample(len(data.starts), 10_000, seed, data.row.device)
    starts, shares = data.starts[drawn], data.start_weight[drawn] / data.start_weight[drawn].sum()
    most = objective.most_cases if isinstance(objective, Steps) else math.inf
    if isinstance(features, GaussianFeatures):
        cases = thinned(data, cases, seed, most)[0]
        rows, band, start = data.take(cases.row), _bands(posterior)[cases.level], shares @ features(starts)
        weight = cases.mass * cases.mass.sum() / (cases.noise + cases.thinning).sum()
        surprise = _measured_surprises(rows, cases, weight, features, start, objective)
        residual = _measured_residuals(rows, weight, band, posterior.basis[cases.level], features, surprise)
        regions = min(int(cases.worth(band * 0, 1)) // MEASURED_REGION_ROWS + 1, MOST_REGIONS)
        region, onward, opening = (
            _nearest(features, own, regions) for own in (rows.state, rows.next_state, starts)
        )
    else:
        cases, values, surprise = _table_surprises(data, cases, objective, seed, most)
        rows, band = data.take(cases.row), _bands(posterior)[cases.level]
        # What a level and an action add at every state is no spread, even where thin cells are pooled.
        residual = _centred(surprise, cases.mass, group(cases.level, rows.action)[0])
        of_state = _alike(cases.worth(rows.state, len(values)), values)
        regions, region, onward = int(of_state.max()) + 1, of_state[rows.state], of_state[rows.next_state]
        opening = of_state[starts]
    groups = _groups(cases, region, band, rows.action)
    alive, order = (~rows.terminal).double(), groups.argsort(stable=True)
    carry = objective.carry(alive) * staying_at(
        region, onward, rows.terminal, cases.mass, cases.worth(region, regions)
    )
    cases, factors = cases.shares(region, regions).take(order), None
    if isinstance(objective, Steps):
        carry, factors = alive, list(objective.factors(rows.take(order), cases, range(objective.count)))
    return Residuals(
        cases,
        residual[order].T.contiguous(),
        carry[order],
        objective.cost(alive)[order],
        groups[order],
        region[order],
        onward[order],
        total(shares, opening, regions),
        1 / float(shares @ shares),
        factors,
    )


def _table_surprises(
    data: Transitions, cases: Cases, objective: Objective | Steps, seed: int, most: float
) -> tuple[Cases, Tensor, Tensor]:
    """The cases weighted by the target's visits and thinned, each state's value, and [cases, 1 or steps]."""
    if isinstance(objective, Objective):
        cases, values, value = _table_values(data, cases, objective)
        cases = thinned(data, cases, seed, most)[0]
        rows = data.take(cases.row)
        alive = (~rows.terminal).double()
        surprise = rows.reward + objective.carry(alive) * values[rows.next_state] - values[rows.state]
        return cases, values, (surprise - value * objective.cost(alive))[:, None]
    rows, size = data.take(cases.row), len(data.states)
    cases = cases.shares(rows.state, size)

    def regression(factor: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        mass = cases.scaled(factor).shares(rows.state, size).mass

        def means(outcome: Tensor) -> tuple[Tensor, Tensor]:
            own = total(mass * outcome, rows.state, size)
            return own[rows.state], own[rows.next_state]

        return means

    visits = here = total(data.start_weight, data.starts, size)
    for _ in range(objective.count - 1):
        here = total(here[rows.state] * cases.mass * ~rows.terminal, rows.next_state, size)
        visits = visits + here
    few, kept = thinned(data, cases.scaled(_straying(data, visits)[rows.state]), seed, most)
    surprise, first = objective.surprises(rows, cases, regression, kept)
    return few, total(cases.mass * first, rows.state, size), surprise


def _straying(data: Transitions, visits: Tensor) -> Tensor:
    return visits / visits.sum().clamp_min(1e-300) + STRAYING * data.presence / len(data)


def _table_values(data: Transitions, cases: Cases, objective: Objective) -> tuple[Cases, Tensor, float]:
    """The cases weighted by how often the target is at their states, then w at every state, and τ."""
    rows, size = data.take(cases.row), len(data.states)
    alive, centre = (~rows.terminal).double(), float(data.reward.mean()) * (objective.name == "average")
    cases = cases.shares(rows.state, size)
    staying = staying_at(
        rows.state, rows.next_state, rows.terminal, cases.mass, cases.worth(rows.state, size)
    )
    carried = cases.mass * objective.carry(alive) * staying
    cost, reward = (
        total(cases.mass * own, rows.state, size).cpu().numpy()
        for own in (objective.cost(alive), rows.reward - centre)
    )
    pairs = rows.state.cpu().numpy(), rows.next_state.cpu().numpy()
    steps = sparse.coo_array((carried.cpu().numpy(), pairs), shape=(size, size))
    start = total(data.start_weight, data.starts, size).cpu().numpy() / len(data.starts)
    chain = Chain(steps, cost.clip(1e-100), start)  # regular, even if no start has a case
    solution = torch.as_tensor(chain.values(reward)).to(carried)
    visits = torch.as_tensor(chain.visits()).to(carried).nan_to_num().clamp_min(0)
    return cases.scaled(_straying(data, visits)[rows.state]), solution[:-1], centre + float(solution[-1])


def _measured_surprises(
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
        return lambda outcome: (here @ (own := fit @ outcome), there @ own)

    if isinstance(objective, Steps):
        return objective.surprises(rows, cases, regression, slice(None))[0]
    centre = rows.reward.mean() * (objective.name == "average")
    change = torch.cat([here - objective.carry(alive)[:, None] * there, objective.cost(alive)[:, None]], 1)
    weighted, system = (here * weight[:, None]).T, here.new_zeros(width + 1, width + 1)
    system[:-1], system[-1, :-1] = weighted @ change, start
    system.diagonal()[1:-1] += RIDGE
    goal = torch.cat([weighted @ (rows.reward - centre), centre.new_zeros(1)])
    return (rows.reward - centre - change @ torch.linalg.solve_ex(system, goal)[0])[:, None]


def _measured_residuals(
    rows: Transitions,
    weight: Tensor,
    band: Tensor,
    basis: Tensor,
    features: GaussianFeatures,
    surprise: Tensor,
) -> Tensor:
    """What is left after a regression for each action and band of levels. `basis` is at each case's level."""
    kind, first = group(band, rows.action)
    surprise = _centred(surprise, weight, kind)
    for own in (kind == index for index in range(len(first))):
        root = weight[own, None].sqrt()
        design = torch.cat([features(rows.state[own]), basis[own]], 1) * root
        gram = design.T @ design
        gram.diagonal().add_(RIDGE)
        whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(gram), design.T, upper=False)
        fitted = whitened.T @ (whitened @ (root * surprise[own])) / root
        # A fit draws near its own rows, by as much as their leverage.
        spare = (1 - whitened.square().sum(0)).clamp_min(0.01)
        surprise[own] = (surprise[own] - fitted) / spare[:, None].sqrt()
    return surprise


def _centred(values: Tensor, weight: Tensor, index: Tensor) -> Tensor:
    size, weight = int(index.max()) + 1, weight[:, None]
    return values - (total(weight * values, index, size) / total(weight, index, size))[index]


def _bands(posterior: Posterior) -> Tensor:
    prior = posterior.prior
    if not posterior.graded:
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
