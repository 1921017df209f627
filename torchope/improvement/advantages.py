"""What each action is worth to a policy that reads only the state, and how surely the logs show that.

With μ(s, u) the policy's share of steps over its mean cost, its value has the slope Σ_u μ(s, u) Q(s, u, a) in
π(a | s). Where the confounder lasts, μ(u | s) depends on the policy, so the slope is only a local guide.
"""

import torch
from torch import Tensor

from torchope.estimators.objective import Objective, Values
from torchope.estimators.values.kernel import RIDGE
from torchope.features.grouping import chunks, subsample, total
from torchope.features.kernels import PIECE, Features, GaussianFeatures, ridge
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior

SAMPLE = 100_000
IMAGINED_ROWS = 0.05  # that a table's cell has at each level
FEW_ROWS = 20


def level_shares(data: Transitions, posterior: Posterior, features: Features) -> Tensor:
    """p(u | s) in the logs, [m, K]."""
    prior, size = posterior.prior, len(data.states)
    if not posterior.follows_state:
        return prior.expand(size, -1)
    if isinstance(features, GaussianFeatures):
        rows = subsample(len(data), SAMPLE, 0, prior.device)
        root = data.weight[rows, None].sqrt()
        fitted = ridge(root * features(data.state[rows]), root * (posterior.full[rows] - prior), RIDGE)
        shares = (prior + torch.cat([features(part) @ fitted for part in features.every_state()])).clamp_min(
            0
        )
    else:
        shares = total(posterior.full * data.weight[:, None], data.state, size)
    shares = shares + 1e-3 * prior
    return shares / shares.sum(1, keepdim=True)


def advantages(values: Values, posterior: Posterior, shares: Tensor, ratio: Tensor) -> Tensor:
    """Σ_u μ(u | s) Q(s, u, a), less its mean over the actions, [m, A]. `ratio` is d at every node."""
    assert values.choices is not None
    levels = shares * (ratio.view(len(shares), -1).clamp_min(0) + 1e-9)
    levels = levels / levels.sum(1, keepdim=True)
    if values.choices.shape[2] != levels.shape[1]:
        levels = levels @ posterior.basis
    return ((values.choices - values.choices.mean(1, keepdim=True)) @ levels[:, :, None])[..., 0]


def surprises(
    data: Transitions, posterior: Posterior, values: Values, later: Tensor, objective: Objective
) -> Tensor:
    """Each row's squared departure from its Q, [n]. `later` is the next step's V at every node."""
    relative, found = later.view(len(data.states), -1), []
    for part in chunks(len(data)):
        alive, worth = (~data.terminal[part, None]).double(), relative[data.next_state[part]]
        if posterior.succession is not None:
            worth = (posterior.succession[part] @ worth[:, :, None])[..., 0]
        earned = (
            data.reward[part, None] - values.value * objective.cost(alive) + objective.carry(alive) * worth
        )
        found.append((posterior.full[part] * (earned - values.taken[part]).square()).sum(1))
    return torch.cat(found)


def standard_errors(
    data: Transitions, posterior: Posterior, features: Features, shares: Tensor, squares: Tensor
) -> Tensor:
    """Of Σ_u shares · Q(s, u, a), [m, A], as if Q came of regressing each row's outcome on its belief φ.

    With a sure φ, that is the usual error of each level's mean. The less φ varies among an action's rows, the
    less they say of the levels at which it is seldom taken, and the larger the error.
    """
    mass, wanted, usual = posterior.mass(data), shares @ posterior.basis, data.mean(squares)
    beliefs = mass.sqrt()[:, None] * (posterior.blind @ posterior.basis)
    # A few rows can agree by chance, so half of each one's variance is that of them all.
    noise = mass * (squares + usual) / 2
    if not isinstance(features, GaussianFeatures):
        cell, shape = data.state * data.actions + data.action, (len(shares), data.actions)
        gram = spread = IMAGINED_ROWS * torch.eye(beliefs.shape[1]).to(beliefs)
        spread = usual * spread
        for part in chunks(len(data)):
            products = beliefs[part, :, None] * beliefs[part, None]
            gram = gram + total(products, cell[part], shape[0] * shape[1])
            spread = spread + total(products * noise[part, None, None], cell[part], shape[0] * shape[1])
        lever = torch.linalg.solve(gram, wanted.repeat_interleave(data.actions, 0)[:, :, None])
        return (lever.mT @ spread @ lever).view(shape).clamp_min(0).sqrt()

    def design(levels: Tensor, state: Tensor) -> Tensor:
        return (levels[:, :, None] * features(state)[:, None]).flatten(1)

    chosen, errors = subsample(len(data), SAMPLE, 0, shares.device), []
    for action in range(data.actions):
        gram = RIDGE * torch.eye(beliefs.shape[1] * features.width).to(beliefs)
        spread = usual * gram
        for rows in chosen[data.action[chosen] == action].split(PIECE):
            own = design(beliefs[rows], data.state[rows])
            gram, spread = gram + own.T @ own, spread + own.T @ (own * noise[rows, None])
        covariance = torch.linalg.solve(gram, torch.linalg.solve(gram, spread).T)
        pieces = (design(wanted[part], part) for part in features.every_state())
        errors.append(torch.cat([((own @ covariance) * own).sum(1) for own in pieces]))
    return torch.stack(errors, 1).clamp_min(0).sqrt()


def distrusted(errors: Tensor, variance: float) -> Tensor:
    """Larger where they rest on few rows' worth of evidence. Among many thin cells, some are always lucky."""
    return errors * (1 + FEW_ROWS * errors.square() / max(variance, 1e-300)).sqrt()
