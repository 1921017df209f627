"""Posteriors with no latent model: an oracle's, the user's, a logged propensity, and none at all."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.features.folds import Clusters
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.latent.chain import smoothed_transitions
from torchope.latent.columns.summaries import with_state
from torchope.latent.hotelling import hotelling
from torchope.latent.posterior import Posterior
from torchope.worlds import Oracle

SAMPLE = 50_000
LEVEL = 0.05  # of the test that a given posterior follows the state. A false alarm costs only variance


def oracle_posterior(oracle: Oracle, data: Transitions) -> Posterior:
    def tensor(array: np.ndarray) -> Tensor:
        return torch.as_tensor(np.require(array, float, ["C", "W"]), device=data.row.device)

    prior, full = tensor(oracle.prior), tensor(oracle.full)[data.row]
    if oracle.nodes is None:
        basis = torch.eye(len(prior)).to(prior)
    else:
        basis = tensor(np.stack([oracle.nodes**0, oracle.nodes, (oracle.nodes**2 - 1) / 2**0.5], 1))
    pairs = None if oracle.pairs is None else tensor(oracle.pairs)[data.row]
    return Posterior(
        *(prior, data.at_states(tensor(oracle.behaviour)), tensor(oracle.blind)[data.row], full, full, basis),
        follows_state=oracle.by_state is not None or pairs is not None,
        succession=None if pairs is None else smoothed_transitions(pairs),
        propensity=None if oracle.propensity is None else tensor(oracle.propensity)[data.row],
    )


def given_posterior(data: Transitions, features: Representation, seed: int) -> Posterior:
    if data.evidence.posterior is None:
        raise TorchopeError(
            "latent=given needs a posterior_* column for each level of the confounder. Add them, name yours "
            "with env.columns.posterior, or use latent=neural."
        )
    belief = data.evidence.posterior[data.row]
    sample, first = data.take(slice(SAMPLE)), belief[:SAMPLE].float()
    terms = with_state((first - sample.mean(first.double()).float())[:, :4], sample, features)
    terms = terms * sample.weight[:, None].float()
    (verdict,) = hotelling([terms], Clusters.stretches(data).of_row[:SAMPLE])
    return replace(with_behaviour(belief, data, features, seed), follows_state=verdict.chance < LEVEL)


def no_posterior(data: Transitions, features: Representation, seed: int) -> Posterior:
    """One level, so that nothing is hidden."""
    return with_behaviour(data.reward.new_ones(1, 1).expand(len(data), 1), data, features, seed)


def propensity_posterior(data: Transitions, features: Representation, seed: int) -> Posterior:
    """One level: what the logger saw is weighed away by the chance that it gave each action."""
    assert data.evidence.propensity is not None
    plain, chance = no_posterior(data, features, seed), data.evidence.propensity[data.row]
    tilt = plain.behaviour[data.state, 0, data.action] / chance
    return replace(plain, propensity=chance[:, None], tilt=tilt, exact=True)


def with_behaviour(belief: Tensor, data: Transitions, features: Representation, seed: int) -> Posterior:
    mass = belief * data.weight[:, None]
    behaviour = features.behaviour(data, mass, seed)
    return Posterior(mass.mean(0), behaviour, belief, belief, belief, torch.eye(belief.shape[1]).to(belief))
