import random

import numpy as np
import pandas as pd
import pytest
import torch

from torchope import Logs, TorchopeError
from torchope.policies import resolve, sampling
from torchope.worlds import make

ROWS = Logs.read({"state": [1, 2, 3] * 20, "action": [0, 1] * 30, "reward": [0] * 60})._rows
OWN = np.random.default_rng(1)


@pytest.fixture(autouse=True)
def fewer_draws(monkeypatch):
    monkeypatch.setattr(sampling, "FEWEST_DRAWS", 2**16)


@pytest.mark.parametrize(
    ("policy", "chances", "within"),
    [
        (lambda states: np.random.rand(len(states)) < states[:, 0] / 4, [0.25, 0.5, 0.75], 0.015),
        (lambda states: [random.random() < state / 4 for state in states[:, 0]], [0.25, 0.5, 0.75], 0.015),
        (lambda states: torch.bernoulli(torch.tensor(states[:, 0] / 4)), [0.25, 0.5, 0.75], 0.015),
        (lambda states: OWN.random(len(states)) < 0.005, [0.005] * 3, 0.002),
        (lambda states: OWN.dirichlet([3, 1], len(states)), [0.25] * 3, 0.01),
        (lambda states: np.full(len(states), OWN.random() < 0.1), [0.1] * 3, 0.04),
        (lambda states: np.random.default_rng(0).random(len(states)) < 0.3, [0.3] * 3, 0.04),
        (lambda states: np.arange(len(states)) % 2, [0.5] * 3, 0.015),
    ],
    ids=["numpy", "python", "torch", "rarely", "noisy", "once a call", "self-seeded", "in turn"],
)
def test_a_policy_that_samples_is_averaged(policy, chances, within):
    target = resolve(policy, ROWS, None)
    np.testing.assert_allclose(target.probabilities[:, 0, 1], chances, atol=within)
    (caution,) = target.cautions
    assert "draws at random" in caution


def test_each_measured_state_gets_its_own_average():
    chance = np.linspace(0.01, 0.99, 100)
    rows = Logs.read({"state": chance, "action": [0, 1] * 50, "reward": [0] * 100})._rows
    target = resolve(lambda states: np.random.rand(len(states)) < states[:, 0], rows, None)
    np.testing.assert_allclose(target.probabilities[:, 0, 1], chance, atol=0.08)


def test_the_average_repeats_and_the_callers_generators_move_by_one_call_only():
    def coin(states):
        return np.random.rand(len(states)) + torch.rand(len(states)).numpy() + random.random() > 1.5

    def outcome(seed, once):
        for generator in (np.random.seed, torch.manual_seed, random.seed):
            generator(seed)
        table = resolve(coin, ROWS, None, once=once).probabilities
        return table.tolist(), (np.random.rand(), torch.rand(1).item(), random.random())

    (first, after), (second, _), (draw, after_one) = outcome(1, False), outcome(2, False), outcome(1, True)
    assert first == second and after == after_one
    assert set(np.ravel(draw)) == {0, 1}


def test_a_steady_policy_is_left_exact():
    network = torch.nn.Sequential(torch.nn.Linear(1, 2), torch.nn.Dropout(), torch.nn.Softmax(1))
    for policy in (lambda states: states[:, 0] > 1, lambda states: [0, 1, 1], network):
        target = resolve(policy, ROWS, None)
        assert target.cautions == ()
        np.testing.assert_equal(target.probabilities, resolve(policy, ROWS, None, once=True).probabilities)


def test_a_policy_that_reads_its_whole_batch_is_cautioned():
    def above_average(states: pd.DataFrame):
        return states["state"] > states["state"].mean()

    target = resolve(above_average, ROWS, None)
    assert target.probabilities[:, 0, 1].tolist() == [0, 0, 1]
    assert "depends on the other states" in target.cautions[0]


def test_a_sampler_that_cannot_be_averaged_is_refused():
    with pytest.raises(TorchopeError, match="draws at random"):
        resolve(lambda states: np.random.randint(2, size=3), ROWS, None)


def test_a_simulation_asks_once_a_step():
    world, calls = make("gym", trajectories=20), []

    def coin(states):
        calls.append(len(states))
        return OWN.integers(2, size=len(states))

    logs = world.simulate(0)
    world._rule(coin, logs._rows)(np.zeros((2000, 4)), np.ones(2000))
    assert calls == [2000]
