"""What each action is worth to a policy that reads only the state, and how surely the logs show that.

With μ(s, u) the policy's share of steps over its mean cost, its value has the slope Σ_u μ(s, u) Q(s, u, a) in
π(a | s). Where the confounder lasts, μ(u | s) depends on the policy, so the slope is only a local guide.
"""

import torch
from torch import Tensor

from torchope.estimators.values.bellman import Stage, bellman_residuals
from torchope.estimators.values.learner import Values
from torchope.estimators.values.sharing import Products
from torchope.features.grouping import chunks, subsample
from torchope.features.kernels import PIECE
from torchope.features.regressions import sandwich
from torchope.features.representation import Representation, outer
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior

SAMPLE = 100_000
FEW_ROWS = 20


def advantages(values: Values, posterior: Posterior, shares: Tensor, ratio: Tensor) -> Tensor:
    """Σ_u μ(u | s) Q(s, u, a), less its mean over the actions, [m, A]. `ratio` is d at every node."""
    assert values.q_actions is not None
    levels = shares * (ratio.view(len(shares), -1).clamp_min(0) + 1e-9)
    levels = levels / levels.sum(1, keepdim=True)
    if values.q_actions.shape[2] != levels.shape[1]:
        levels = levels @ posterior.basis
    return ((values.q_actions - values.q_actions.mean(1, keepdim=True)) @ levels[:, :, None])[..., 0]


def squared_residuals(data: Transitions, posterior: Posterior, stage: Stage) -> Tensor:
    """Each row's squared departure from its Q, [n]."""
    squares = (
        bellman_residuals(data, posterior, stage, part).square() * posterior.full[part]
        for part in chunks(len(data))
    )
    return torch.cat([part.sum(1) for part in squares]) * data.seen


def standard_errors(
    data: Transitions, posterior: Posterior, features: Representation, shares: Tensor, squares: Tensor
) -> Tensor:
    """Of Σ_u shares · Q(s, u, a), [m, A], as if Q came of regressing each row's outcome on its belief φ.

    With a sure φ, that is the usual error of each level's mean. The less φ varies among an action's rows, the
    less they say of the levels at which it is seldom taken, and the larger the error.
    """
    wanted, (beliefs, noise, usual) = shares @ posterior.basis, _regression(data, posterior, squares)
    variances = [
        features.variances(data.state[rows], beliefs[rows], noise[rows], wanted, usual)
        for rows in (data.action == action for action in range(data.actions))
    ]
    return torch.stack(variances, 1).clamp_min(0).sqrt()


def dose_errors(
    products: Products, shares: Tensor, squares: Tensor, offered: Tensor, anchor: Tensor
) -> Tensor:
    """As `standard_errors`, [m, C], of the gain from each dose `offered`, [C, A], over the `anchor`, [m, A].

    Doses share one regression, so the errors of near ones mostly cancel. A state with no row gets 0.
    """
    data, posterior, features = products.data, products.posterior, products.features
    wanted, (beliefs, noise, usual) = shares @ posterior.basis, _regression(data, posterior, squares)
    parts = subsample(len(data), SAMPLE, 0, shares.device).split(PIECE)
    inputs = ((products(data.take(rows), features(data.state[rows])), rows) for rows in parts)
    covariance = sandwich(((outer(beliefs[rows], design), noise[rows]) for design, rows in inputs), usual)
    # The action's constant term cancels in a gain.
    varying, size = products.kept >= features.width, wanted.shape[1]
    covariance = covariance[varying.repeat(size)][:, varying.repeat(size)]
    terms, term = (products.kept[varying] // features.width).repeat(size).unique(return_inverse=True)
    belongs, coefficients = torch.eye(len(terms)).to(shares)[term], products.coefficients[:, terms]
    errors = shares.new_zeros(len(shares), len(offered))
    for part in data.presence.nonzero()[:, 0].split(PIECE // 8):
        design = outer(wanted[part], features(part)[:, products.kept[varying] % features.width])
        of_terms = torch.stack(
            [((design[:, at] @ covariance[at]) * design) @ belongs for at in belongs.T.bool()], 1
        )
        change = offered @ coefficients - (anchor[part] @ coefficients)[:, None]
        errors[part] = ((change @ of_terms) * change).sum(2)
    return errors.clamp_min(0).sqrt()


def _regression(data: Transitions, posterior: Posterior, squares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's weighted belief and the variance of its noise, and the usual variance."""
    mass, usual = posterior.mass(data), data.mean(squares * data.outcome_weight)
    # A few rows can agree by chance, so half of each one's variance is that of them all.
    return mass.sqrt()[:, None] * (posterior.blind @ posterior.basis), mass * (squares + usual) / 2, usual


def distrusted(errors: Tensor, variance: float) -> Tensor:
    """Larger where they rest on few rows' worth of evidence. Among many thin cells, some are always lucky."""
    return errors * (1 + FEW_ROWS * errors.square() / max(variance, 1e-300)).sqrt()
