"""The paper's four baselines, for discrete states and the average reward.

None allows for a hidden confounder. Each gets one draw Û from φ for every row, and takes (S, Û) as the
state. Û was drawn without the reward, so the mean reward at (S, Û, A) is not that at (S, U, A).
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchope.estimators.baselines.quadratic import least_imbalance
from torchope.features.grouping import group, total
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior


@dataclass(frozen=True, eq=False)
class Imputed:
    """The logs as sums over the x = (S, Û) that occur in them."""

    target: np.ndarray  # [x, A]
    counts: np.ndarray  # [x, A]
    rewards: np.ndarray  # [x, A]: summed
    moves: sparse.csr_array  # [x', x · A]: how often each (x, a) led to each x'


def baselines(
    data: Transitions, posterior: Posterior, target: Tensor, ratio: Tensor, weights: Tensor, seed: int
) -> dict[str, float]:
    """`ratio` and `weights` are the paper's d and W, which the first two baselines share with it."""
    generator = torch.Generator().manual_seed(seed)
    target = target.expand(-1, len(posterior.prior), -1)
    level = _draw(posterior.blind, generator)
    logs = impute(data, level, posterior.prior, target, generator)
    return {
        **outcome_estimates(data, posterior.blind, level, target, ratio, weights),
        "ips": inverse_propensity(logs),
        "black_box": black_box(logs),
    }


def outcome_baselines(
    data: Transitions, posterior: Posterior, target: Tensor, ratio: Tensor, weights: Tensor, seed: int
) -> dict[str, float]:
    """The direct and doubly robust entries of `baselines` alone."""
    level = _draw(posterior.blind, torch.Generator().manual_seed(seed))
    return outcome_estimates(data, posterior.blind, level, target, ratio, weights)


def outcome_estimates(
    data: Transitions, blind: Tensor, level: Tensor, target: Tensor, ratio: Tensor, weights: Tensor
) -> dict[str, float]:
    means = _mean_rewards(data, level, blind.shape[1])
    presence = total(blind * data.weight[:, None], data.state, len(ratio)) / len(data)
    direct = ratio @ (presence * (target * means).sum(2)).sum(1)
    residual = data.reward - (blind * means[data.state, :, data.action]).sum(1)
    return {"direct": float(direct), "doubly_robust": float(direct + (weights * residual).mean())}


def inverse_propensity(logs: Imputed) -> float:
    """Liu et al. (2018) with the delta kernel and propensities from counts.

    w minimises Σ_x' (Σ_{rows into x'} (w(x) β − w(x')))², and the rewards are averaged with weights w β.
    """
    size, actions = logs.counts.shape
    visits = logs.counts.sum(1)
    beta = logs.target * visits[:, None] / np.where(logs.counts > 0, logs.counts, 1)
    spread = sparse.csr_array((beta.ravel(), (np.arange(beta.size), np.arange(size).repeat(actions))))
    rows = visits.sum()
    arrivals = sparse.diags_array(logs.moves.sum(1) / rows).tocsr()
    ratio = least_imbalance(
        arrivals, sparse.eye_array(size).tocsr(), logs.moves @ spread / rows, visits / rows
    )
    weights = ratio[:, None] * beta
    mass = (weights * logs.counts).sum()
    # With no weight on any row, the logs offer nothing but their mean.
    return float((weights * logs.rewards).sum() / mass if mass > 0 else logs.rewards.sum() / rows)


def black_box(logs: Imputed) -> float:
    """Mousavi et al. (2020) with the delta kernel, which needs no propensities.

    w is the distribution over logged (x, a) that one step of the target moves the least.
    """
    size, actions = logs.counts.shape
    pairs, logged = np.arange(size * actions), np.flatnonzero(logs.counts)
    counts = logs.counts.ravel()[logged]
    logged_cells = sparse.eye_array(size * actions).tocsr()[:, logged]
    choice = sparse.csr_array((logs.target.ravel(), (pairs, pairs // actions)))
    step = logs.moves[:, logged] @ sparse.diags_array(1 / counts)
    weights = least_imbalance(logged_cells, choice, step, np.ones(len(logged)))
    return float(weights @ (logs.rewards.ravel()[logged] / counts))


def impute(
    data: Transitions, level: Tensor, prior: Tensor, target: Tensor, generator: torch.Generator
) -> Imputed:
    rows, levels = len(data), len(prior)
    here = data.state * levels + level
    codes = torch.cat([here, _successors(data, here, prior, generator)])
    node, first = group(codes)
    pair, shape = node[:rows] * data.actions + data.action, (len(first), data.actions)
    counts, rewards = (
        total(values, pair, len(first) * data.actions).view(shape).cpu().numpy()
        for values in (data.weight, data.weight * data.reward)
    )
    places = node[rows:].cpu().numpy(), pair.cpu().numpy()
    moves = sparse.csr_array(
        (data.weight.contiguous().cpu().numpy(), places), shape=(len(first), counts.size)
    )
    return Imputed(
        target[codes[first] // levels, codes[first] % levels].cpu().numpy(), counts, rewards, moves
    )


def _draw(belief: Tensor, generator: torch.Generator) -> Tensor:
    uniform = torch.rand(len(belief), 1, generator=generator, dtype=belief.dtype).to(belief.device)
    return (belief[:, :-1].cumsum(1) <= uniform).sum(1)


def _successors(data: Transitions, here: Tensor, prior: Tensor, generator: torch.Generator) -> Tensor:
    """Each row's next (S, Û): the following row's, or a fresh Û where there is none. Endings restart."""
    follows = (data.row.roll(-1) == data.row + 1) & (data.trajectory.roll(-1) == data.trajectory)
    follows &= (data.state.roll(-1) == data.next_state) & ~data.terminal
    loose = (~follows).nonzero()[:, 0]
    restart = data.starts[_restarts(data.start_weight.cpu(), len(loose), generator).to(loose.device)]
    state = restart.where(data.terminal[loose], data.next_state[loose])
    there = here.roll(-1)
    there[loose] = state * len(prior) + _draw(prior.expand(len(loose), -1), generator)
    return there


def _restarts(weight: Tensor, count: int, generator: torch.Generator) -> Tensor:
    if weight.min() == weight.max() or not count:
        return torch.randint(len(weight), (count,), generator=generator)
    return torch.multinomial(weight, count, replacement=True, generator=generator)


def _mean_rewards(data: Transitions, level: Tensor, levels: int) -> Tensor:
    """The mean reward at each (s, û, a). An empty cell takes that of its (û, a), else that of all rows."""
    shape = (len(data.states), levels, data.actions)
    cell = (data.state * levels + level) * data.actions + data.action
    counts, sums = (
        total(values, cell, shape[0] * levels * data.actions).view(shape)
        for values in (data.weight, data.weight * data.reward)
    )
    pooled = (sums.sum(0) / counts.sum(0)).where(counts.sum(0) > 0, data.mean(data.reward))
    return (sums / counts).where(counts > 0, pooled)
