"""Posteriors with no latent model: an oracle's, the user's own, a logged propensity, and none at all."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.features.grouping import subsample, total
from torchope.features.kernels import Features, GaussianFeatures
from torchope.features.transitions import Transitions
from torchope.latent.chain import smoothed_transitions
from torchope.latent.columns.summaries import with_state
from torchope.latent.hotelling import hotelling
from torchope.latent.posterior import Posterior
from torchope.worlds import Oracle

SAMPLE = 50_000
LEVEL = 0.05  # of the test that a given posterior follows the state. A false alarm costs only variance
IMAGINED_ROWS = 0.5  # that a state borrows from all the others


def oracle_posterior(oracle: Oracle, data: Transitions) -> Posterior:
    def tensor(array: np.ndarray) -> Tensor:
        return torch.as_tensor(np.require(array, float, ["C", "W"]), device=data.row.device)

    prior, full = tensor(oracle.prior), tensor(oracle.full)[data.row]
    if oracle.nodes is None:
        basis = torch.eye(len(prior)).to(prior)
    else:
        basis = tensor(np.stack([oracle.nodes**0, oracle.nodes, (oracle.nodes**2 - 1) / 2**0.5], 1))
    pairs, propensity = (
        own if own is None else tensor(own)[data.row] for own in (oracle.pairs, oracle.propensity)
    )
    return Posterior(
        *(prior, data.at_states(tensor(oracle.behaviour)), tensor(oracle.blind)[data.row], full, full, basis),
        follows_state=oracle.by_state is not None or pairs is not None,
        succession=None if pairs is None else smoothed_transitions(pairs),
        propensity=propensity,
    )


def given_posterior(data: Transitions, features: Features, seed: int) -> Posterior:
    if data.evidence.posterior is None:
        raise TorchopeError(
            "latent=given needs a posterior_* column for each level of the confounder. Add them, name yours "
            "with env.columns.posterior, or use latent=neural."
        )
    belief = data.evidence.posterior[data.row]
    sample, first = data.take(slice(SAMPLE)), belief[:SAMPLE].float()
    terms = with_state((first - sample.mean(first.double()).float())[:, :4], sample, features)
    terms = terms * sample.weight[:, None].float()
    (verdict,) = hotelling([terms], data.stretches[:SAMPLE])
    return replace(with_behaviour(belief, data, features, seed), follows_state=verdict.chance < LEVEL)


def no_posterior(data: Transitions, features: Features, seed: int) -> Posterior:
    """One level, so that nothing is hidden."""
    return with_behaviour(data.reward.new_ones(1, 1).expand(len(data), 1), data, features, seed)


def propensity_posterior(data: Transitions, features: Features, seed: int) -> Posterior:
    """One level: what the logger saw is weighed away by the chance that it gave each action."""
    assert data.evidence.propensity is not None
    plain, chance = no_posterior(data, features, seed), data.evidence.propensity[data.row]
    tilt = plain.behaviour[data.state, 0, data.action] / chance
    return replace(plain, propensity=chance[:, None], tilt=tilt)


def with_behaviour(belief: Tensor, data: Transitions, features: Features, seed: int) -> Posterior:
    mass = belief * data.weight[:, None]
    if isinstance(features, GaussianFeatures):
        chosen = subsample(len(data), SAMPLE, seed, belief.device)
        levels = [_logistic(data.take(chosen), own, features) for own in mass[chosen].T]
        behaviour = torch.stack(levels, 1)
    else:
        behaviour = _counted(data, mass)
    return Posterior(mass.mean(0), behaviour, belief, belief, belief, torch.eye(belief.shape[1]).to(belief))


def _counted(data: Transitions, belief: Tensor) -> Tensor:
    size = len(data.states)
    counts = total(belief, data.state * data.actions + data.action, size * data.actions)
    counts = counts.view(size, data.actions, -1).mT
    overall = counts.sum(0) + 1e-9
    counts = counts + IMAGINED_ROWS * overall / overall.sum(1, keepdim=True)
    return counts / counts.sum(2, keepdim=True)


def _logistic(data: Transitions, weight: Tensor, features: GaussianFeatures) -> Tensor:
    """Ridge multinomial regression of the action on the features, by L-BFGS in whitened coordinates."""
    design = features(data.state)
    gram = design.T @ (weight[:, None] * design) / data.actions + torch.eye(features.width).to(design)
    whitening = torch.linalg.inv(torch.linalg.cholesky(gram)).T
    design, scale = (design @ whitening).float(), whitening.float()
    coefficients = design.new_zeros(features.width, data.actions, requires_grad=True)
    optimiser = torch.optim.LBFGS(
        [coefficients], max_iter=25, tolerance_change=1e-2, line_search_fn="strong_wolfe"
    )

    def loss() -> Tensor:
        optimiser.zero_grad()
        # Softmax is slow over a short last dimension.
        misses = -(coefficients.T @ design.T).log_softmax(0).gather(0, data.action[None])[0]
        value = misses.double() @ weight + 0.5 * (scale @ coefficients).square().sum()
        value.backward()
        return value

    optimiser.step(loss)
    fitted = whitening @ coefficients.detach().double()
    return features.apply(fitted).softmax(1)
