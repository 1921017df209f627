"""The balancing weights against the paper's dense solve, which has one unknown for each distinct row."""

import time
from collections.abc import Callable
from statistics import median

import torch
from torch import Tensor

from torchope.estimators.balancing.design import AdditiveDesign
from torchope.estimators.balancing.weights import balance
from torchope.features.grouping import group
from torchope.features.kernels import DeltaFeatures
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior

STATES, LEVELS, ACTIONS = 100, 2, 4
DISTINCT = 5_000

Problem = tuple[Transitions, Posterior, Tensor, Tensor]


def run(distinct: int = DISTINCT) -> list[dict]:
    problem = _problem(distinct)
    dense, dense_seconds = _timed(lambda: dense_weights(*problem), 3)
    ours, seconds = _timed(lambda: balance(*problem, DeltaFeatures(STATES)).weights, 21)
    return [
        {
            "distinct_rows": distinct,
            "rows": len(ours),
            "seconds": seconds,
            "dense_seconds": dense_seconds,
            "speedup": dense_seconds / seconds,
            "difference": float((ours - dense).abs().max()),
        }
    ]


def dense_weights(data: Transitions, posterior: Posterior, target: Tensor, ratio: Tensor) -> Tensor:
    """W' = G'⁻¹g' as in the paper's appendix, with the sum over j that its g' lacks."""
    index, first = group(data.state, data.action, data.next_state)
    counts = index.bincount().double()
    state, action, belief = data.state[first], data.action[first], posterior.blind[first]
    same_state = (state[:, None] == state).double()
    wanted = (counts * ratio[state])[:, None, None] * belief[:, :, None] * target[state]
    by_action = (same_state @ wanted.sum(1) + belief @ wanted.sum(0)) / 2
    goal = counts * by_action.gather(1, action[:, None])[:, 0]
    gram = same_state.addmm_(belief, belief.T).mul_(action[:, None] == action)
    gram.mul_(counts / 2).mul_(counts[:, None]).diagonal().add_(AdditiveDesign.ridge * counts)
    return torch.cholesky_solve(goal[:, None], torch.linalg.cholesky(gram))[index, 0]


def _problem(distinct: int) -> Problem:
    """Random (S, A, S'), each logged twice on average. No world of ours has this many."""
    generator = torch.Generator().manual_seed(0)

    def shares(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64).softmax(-1)

    index = torch.cat([torch.arange(distinct), torch.randint(distinct, (distinct,), generator=generator)])
    code = torch.randperm(STATES * ACTIONS * STATES, generator=generator)[index]
    state, action, next_state = torch.unravel_index(code, (STATES, ACTIONS, STATES))
    row, belief = torch.arange(len(index)), shares(distinct, LEVELS)[index]
    data = Transitions(
        states=torch.arange(STATES).double()[:, None],
        state_sizes=(STATES,),
        actions=ACTIONS,
        starts=state,
        state=state,
        action=action,
        reward=shares(len(row)),
        next_state=next_state,
        arrived=row >= 0,
        terminal=row < 0,
        trajectory=row,
        row=row,
    )
    behaviour, target = shares(2, STATES, LEVELS, ACTIONS)
    posterior = Posterior(belief.mean(0), behaviour, belief, belief, belief, torch.eye(LEVELS).double())
    return data, posterior, target, STATES * shares(STATES)


def _timed(solve: Callable[[], Tensor], repeats: int) -> tuple[Tensor, float]:
    """The answer, and the median CPU time."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        weights = solve()
        seconds.append(time.process_time() - start)
    return weights, median(seconds)
