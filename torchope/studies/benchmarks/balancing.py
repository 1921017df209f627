"""The balancing weights against the paper's dense solve, which has one unknown for each distinct row."""

from statistics import median

import torch
from torch import Tensor

from torchope import Logs
from torchope.estimators import balance
from torchope.estimators.balancing.design import AdditiveDesign
from torchope.features import Transitions, state_features, transitions_of
from torchope.features.grouping import group
from torchope.latent import Posterior
from torchope.studies.store import Record, timed

STATES, LEVELS, ACTIONS = 100, 2, 4
DISTINCT = 5_000


def compare(distinct: int = DISTINCT) -> Record:
    problem = _problem(distinct)
    features = state_features(problem[0])
    dense = [timed(dense_weights, *problem) for _ in range(3)]
    ours = [timed(lambda: balance(*problem, features).weights) for _ in range(21)]
    seconds, dense_seconds = (median(time for _, time in solves) for solves in (ours, dense))
    difference = float((ours[0][0] - dense[0][0]).abs().max())
    return {"seconds": seconds, "dense_seconds": dense_seconds, "difference": difference}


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


def _problem(distinct: int) -> tuple[Transitions, Posterior, Tensor, Tensor]:
    """Random (S, A, S'), each logged twice on average. No world of ours has this many."""
    generator = torch.Generator().manual_seed(0)

    def shares(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64).softmax(-1)

    index = torch.cat([torch.arange(distinct), torch.randint(distinct, (distinct,), generator=generator)])
    code = torch.randperm(STATES * ACTIONS * STATES, generator=generator)[index]
    state, action, after = (part.numpy() for part in torch.unravel_index(code, (STATES, ACTIONS, STATES)))
    steps = {"state": state, "action": action, "next_state": after, "reward": shares(len(code)).numpy()}
    data = transitions_of(Logs.read(steps | {"trajectory": torch.arange(len(code)).numpy()}))
    belief, states = shares(distinct, LEVELS)[index], len(data.states)
    behaviour, target = shares(2, states, LEVELS, ACTIONS)
    posterior = Posterior(belief.mean(0), behaviour, belief, belief, belief, torch.eye(LEVELS).double())
    return data, posterior, target, states * shares(states)
