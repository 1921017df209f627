"""The bounds' residuals on a table: values by counting, and a region for each well-logged state."""

from collections.abc import Callable

import torch
from scipy import sparse
from torch import Tensor

from torchope.estimators.bounds.cases import ENOUGH, MOST_REGIONS, Cases, Regions, cases_of, centred, thinned
from torchope.estimators.bounds.steps import Steps
from torchope.estimators.objective import Objective
from torchope.features.grouping import group, total
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior
from torchope.ratio.chains import Chain, staying_at

STRAYING = 0.05  # the weight of the logs' states, where an adversary may lead, beside the target's
DENSE_STATES = 300  # the most that are a region each


def table_regions(
    data: Transitions,
    posterior: Posterior,
    target: Tensor,
    objective: Objective | Steps,
    most: float,
    seed: int,
) -> Regions | None:
    cases = cases_of(data, posterior, target, seed, speaks_for_unlogged=True)
    if not len(cases.row):
        return None
    cases, values, error = _temporal_differences(data, cases, objective, seed, most)
    rows = data.take(cases.row)
    # What a level and an action add at every state is no spread, even where thin cells are pooled.
    residual = centred(error, cases.mass, group(cases.level, rows.action)[0])
    region = _alike(cases.worth(rows.state, len(values)), values)
    return Regions(cases, residual, int(region.max()) + 1, region.__getitem__)


def _thinned(data: Transitions, cases: Cases, seed: int, most: float) -> tuple[Cases, Tensor]:
    """An adversary may steer towards states that the target seldom sees, so those keep more cases."""
    state = data.state[cases.row]
    return thinned(data, cases, seed, most, total(cases.mass, state, len(data.states))[state].rsqrt())


def _temporal_differences(
    data: Transitions, cases: Cases, objective: Objective | Steps, seed: int, most: float
) -> tuple[Cases, Tensor, Tensor]:
    """The cases weighted by the target's visits and thinned, each state's value, and [cases, 1 or steps]."""
    if isinstance(objective, Objective):
        cases, values, value = _values(data, cases, objective)
        cases = _thinned(data, cases, seed, most)[0]
        rows = data.take(cases.row)
        alive = (~rows.terminal).double()
        error = rows.reward + objective.carry(alive) * values[rows.next_state] - values[rows.state]
        return cases, values, (error - value * objective.cost(alive))[:, None]
    rows, size = data.take(cases.row), len(data.states)
    cases = cases.shares(rows.state, size)

    def regression(factor: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        mass = cases.scaled(factor).shares(rows.state, size).mass

        def means(outcome: Tensor) -> tuple[Tensor, Tensor]:
            values = total(mass * outcome, rows.state, size)
            return values[rows.state], values[rows.next_state]

        return means

    visits = here = total(data.start_weight, data.starts, size)
    for _ in range(objective.count - 1):
        here = total(here[rows.state] * cases.mass * ~rows.terminal, rows.next_state, size)
        visits = visits + here
    few, kept = _thinned(data, cases.scaled(_straying(data, visits)[rows.state]), seed, most)
    error, first = objective.temporal_differences(rows, cases, regression, kept)
    return few, total(cases.mass * first, rows.state, size), error


def _straying(data: Transitions, visits: Tensor) -> Tensor:
    return visits / visits.sum().clamp_min(1e-300) + STRAYING * data.presence / len(data)


def _values(data: Transitions, cases: Cases, objective: Objective) -> tuple[Cases, Tensor, float]:
    """The cases weighted by how often the target is at their states, then w at every state, and τ."""
    rows, size = data.take(cases.row), len(data.states)
    alive, centre = (~rows.terminal).double(), float(data.reward.mean()) * (objective.name == "average")
    cases = cases.shares(rows.state, size)
    staying = staying_at(
        rows.state, rows.next_state, rows.terminal, cases.mass, cases.worth(rows.state, size)
    )
    carried = cases.mass * objective.carry(alive) * staying
    cost, reward = (
        total(cases.mass * part, rows.state, size).cpu().numpy()
        for part in (objective.cost(alive), rows.reward - centre)
    )
    pairs = rows.state.cpu().numpy(), rows.next_state.cpu().numpy()
    steps = sparse.coo_array((carried.cpu().numpy(), pairs), shape=(size, size))
    start = total(data.start_weight, data.starts, size).cpu().numpy() / len(data.starts)
    chain = Chain(steps, cost.clip(1e-100), start)  # regular, even if no start has a case
    solution = torch.as_tensor(chain.values(reward)).to(carried)
    visits = torch.as_tensor(chain.visits()).to(carried).nan_to_num().clamp_min(0)
    return cases.scaled(_straying(data, visits)[rows.state]), solution[:-1], centre + float(solution[-1])


def _alike(worth: Tensor, values: Tensor) -> Tensor:
    """Each state's region. Thin states share one with those nearest in value."""
    many = (worth >= ENOUGH).sum() > DENSE_STATES
    least = max(ENOUGH, float(worth.sum()) / MOST_REGIONS) if many else ENOUGH
    full = worth >= least
    order = values.argsort(stable=True)
    filled = (worth * ~full)[order].cumsum(0) // max(least, float(worth @ (~full).double()) / MOST_REGIONS)
    shared = torch.empty_like(order).scatter_(0, order, filled.clamp(max=filled[-1] - 1).clamp_min(0).long())
    return group(torch.where(full, -1 - torch.arange(len(full), device=full.device), shared))[0]
