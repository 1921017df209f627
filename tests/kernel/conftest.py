from dataclasses import dataclass

import pytest
import torch

from torchope._features.kernels import DeltaFeatures, nystrom
from torchope._latent.known import oracle_posterior
from torchope._latent.posterior import Posterior, importance
from torchope._ratio.moment import flow
from torchope._transitions import Transitions, transitions
from torchope._worlds import make


@dataclass
class Case:
    """A world's logs with its oracle and its first policy."""

    world: object
    logs: object
    data: Transitions
    posterior: Posterior
    target: torch.Tensor
    truth: float

    @property
    def features(self):
        states = self.data.states
        if self.data.discrete:
            return DeltaFeatures(len(states))
        points = (states - states.mean(0)) / states.std(0)
        return nystrom(points, torch.ones_like(points[0]), points[:: len(points) // 20])

    def flow(self, belief="blind", discount=1.0):
        belief = getattr(self.posterior, belief)
        return flow(self.data, importance(self.data, belief, self.posterior.behaviour, self.target), discount)


@pytest.fixture(scope="session")
def case():
    def build(name, seed=0, objective="average", gamma=0.99, **settings):
        world = make(name, **settings)
        logs = world.simulate(seed)
        data = transitions(logs._rows)
        posterior = oracle_posterior(world.oracle(logs), data)
        target = world.target(world.default_policies[0], logs, objective, gamma)
        return Case(world, logs, data, posterior, torch.tensor(target.probabilities), target.truth)

    return build
