import os

# Set before torch and NumPy load, and inherited by the commands that tests start: workers share the cores.
os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

import gc
import json
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

import torchope
from torchope.features.kernels import nystrom
from torchope.features.table import DeltaFeatures
from torchope.features.transitions import Transitions, transitions_of
from torchope.latent.known import oracle_posterior
from torchope.latent.posterior import Posterior, importance
from torchope.ratio.moment import flow
from torchope.worlds import make


def pytest_collection_finish():
    """The libraries' million objects would otherwise be walked by every full collection."""
    gc.freeze()
    gc.set_threshold(20_000)


class Clinic:
    """Logs with a fair coin U. A step earns action − 2U, so acting with chance p earns p − 1 in any state."""

    truth = -0.2

    @staticmethod
    def policy(states, chance=0.8):
        return np.tile([1 - chance, chance], (len(states), 1))

    @staticmethod
    def frame(trajectories=100, horizon=20, states=3, ending=0.0, sticky=0.0, seed=0):
        """`states=None` makes the state a measurement. The column `u` is ignored by the reader."""
        random, size = np.random.default_rng(seed), trajectories
        state = random.integers(states, size=size) if states else random.normal(size=size)
        u, alive, steps = random.integers(2, size=size), np.ones(size, bool), []
        for step in range(horizon):
            u = np.where(random.random(size) < sticky, u, random.integers(2, size=size))
            action = (random.random(size) < 0.2 + 0.6 * u).astype(int)
            if states:
                after = (state + (random.random(size) < 0.1 + 0.3 * action + 0.5 * u)) % states
            else:
                after = 0.5 * (state + action - u + random.normal(size=size))
            columns = {
                "trajectory": np.arange(size),
                "step": step,
                "state": state,
                "action": action,
                "reward": action - 2 * u + 0.5 * random.normal(size=size),
                "next_state": after,
                "terminal": random.random(size) < ending,
                "proxy_a": u ^ (random.random(size) < 0.1),
                "proxy_b": u ^ (random.random(size) < 0.1),
                "u": u,
            }
            steps.append(pd.DataFrame(columns)[alive])
            state, alive = after, alive & ~columns["terminal"]
        return pd.concat(steps).sort_values(["trajectory", "step"], ignore_index=True)

    @staticmethod
    def fit(frame, **settings):
        return torchope.fit(frame, **{"ratio": "kernel", "latent_steps": 60} | settings)

    @classmethod
    def shown(cls, frame, **settings):
        """A model that is given U, and so trains nothing."""
        return cls.fit(
            frame.assign(posterior_0=1.0 - frame.u, posterior_1=1.0 * frame.u), latent="given", **settings
        )


@dataclass
class Ward:
    """The ward's logs with its oracle and the policy `treat`."""

    world: object
    logs: object
    data: Transitions
    posterior: Posterior
    target: torch.Tensor

    def truth(self, objective="average", gamma=0.9):
        return self.world.target("treat", self.logs, objective, gamma).truth


@pytest.fixture(scope="session")
def clinic():
    return Clinic


@pytest.fixture(scope="session")
def ward():
    @cache
    def build(**settings):
        world = make("ward", **settings)
        logs = world.simulate(0)
        data = transitions_of(logs)
        target = torch.tensor(world.target("treat", logs).probabilities)
        return Ward(world, logs, data, oracle_posterior(world.oracle(logs), data), target)

    return build


@pytest.fixture(scope="session")
def learned():
    """A model of discrete states, trained to the end."""
    return Clinic.fit(Clinic.frame(), latent_steps=150)


@pytest.fixture(scope="session")
def measured():
    """A model of a measured state, trained briefly."""
    return Clinic.fit(Clinic.frame(30, states=None), latent_steps=30)


class Inside:
    """The way in for tests of parts that no public name shows. Prefer a result, or `to_dict()`."""

    @staticmethod
    def rows(logs):
        return logs._rows

    @staticmethod
    def fitted(model):
        return model._fitted

    @staticmethod
    def runtime(model):
        return model._runtime

    @staticmethod
    def targets(model, policies):
        return model._targets(policies)


@pytest.fixture(scope="session")
def inside():
    return Inside


@pytest.fixture
def opened(tmp_path_factory):
    """A comparison from the contents of its `result.json`."""

    def read(document):
        file = tmp_path_factory.mktemp("opened") / "result.json"
        file.write_text(json.dumps({"format": 1} | document))
        return torchope.Comparison.read(file)

    return read


@pytest.fixture(scope="session")
def codes():
    return lambda result: {warning.code for warning in result.warnings}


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
        data = transitions_of(logs)
        posterior = oracle_posterior(world.oracle(logs), data)
        target = world.target(world.default_policies[0], logs, objective, gamma)
        return Case(world, logs, data, posterior, torch.tensor(target.probabilities), target.truth)

    return build


@pytest.fixture(scope="session")
def table():
    """Logs whose posterior is given, so that a fit trains nothing."""
    random = np.random.default_rng(0)
    state, action, level = random.integers(2, size=(3, 400))
    columns = {"state": state, "action": action, "reward": action - level + random.normal(size=400)}
    return columns | {"posterior_low": 1 - level, "posterior_high": level}


@pytest.fixture(scope="session")
def model(table):
    return torchope.fit(table, latent="given", ratio="kernel")


@pytest.fixture(scope="session")
def comparison(model):
    """The second policy takes an action that was never logged, and so carries a warning."""
    unheard = {"state": [0, 1], "action": [0, 2]}
    return model.compare({"even": np.full((2, 2), 0.5), "unheard": unheard})
