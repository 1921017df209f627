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


def test_each_measured_state_gets_its_own_average(inside):
    chance = np.linspace(0.01, 0.99, 100)
    rows = inside.rows(Logs.read({"state": chance, "action": [0, 1] * 50, "reward": [0] * 100}))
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


def test_a_simulation_asks_once_a_step(inside):
    world, calls = make("gym", trajectories=20), []

    def coin(states):
        calls.append(len(states))
        return OWN.integers(2, size=len(states))

    logs = world.simulate(0)
    world._rule(coin, inside.rows(logs))(np.zeros((2000, 4)), np.ones(2000))
    assert calls == [2000]


class Reader(torch.nn.Module):
    """Two features of each state, which pass through `layer` by `read` and become an answer by `act`."""

    def __init__(self, layer, read, act=lambda logits: logits.softmax(1)):
        super().__init__()
        self.layer, self.read, self.act, self.memory = layer, read, act, None

    def forward(self, states):
        return self.act(8 * self.read(self, torch.cat([states - 2, (states - 2) ** 2], 1)))


def in_sequence(reader, features):
    return reader.layer(features)[0]


def one_by_one(reader, features):
    return reader.layer(features[None])[0][0]


def carrying(reader, features):
    reader.memory = reader.layer(features, reader.memory)
    return reader.memory


def recurrent():
    layer = torch.nn.RNN(2, 2, bias=False)
    layer.weight_ih_l0.data, layer.weight_hh_l0.data = torch.eye(2), torch.tensor([[0.9, 0], [-0.9, 0]])
    return layer


@pytest.mark.parametrize(
    "act",
    [
        lambda logits: logits.softmax(1),
        lambda logits: logits.argmax(1),
        lambda logits: torch.distributions.Categorical(logits=logits).sample(),
    ],
    ids=["probabilities", "greedy", "sampled"],
)
def test_a_recurrent_layer_is_refused_only_if_it_runs_along_the_batch(act):
    with pytest.raises(TorchopeError, match="as a sequence"):
        resolve(Reader(recurrent(), in_sequence, act), ROWS, None)
    chances = resolve(Reader(recurrent(), one_by_one, act), ROWS, None).probabilities[:, 0, 1]
    np.testing.assert_allclose(chances[0], 1, atol=1e-3)


def test_other_readers_of_a_whole_batch_are_refused(inside):
    torch.manual_seed(0)
    doses = inside.rows(
        Logs.read({"state": [1, 2, 3] * 100, "action": np.linspace(-9, 9, 300), "reward": [0] * 300})
    )
    attention, norm = torch.nn.MultiheadAttention(2, 1), torch.nn.BatchNorm1d(2, track_running_stats=False)
    wrapped = Reader(torch.nn.GRU(2, 2), in_sequence)
    normal = Reader(recurrent(), in_sequence, lambda means: torch.distributions.Normal(means[:, 0], 1))
    for policy, rows, message in [
        (Reader(attention, lambda reader, seen: reader.layer(seen, seen, seen)[0]), ROWS, "as a sequence"),
        (Reader(norm, lambda reader, seen: reader.layer(seen)), ROWS, "as a sequence"),
        (lambda states: wrapped(torch.tensor(states).float()), ROWS, "as a sequence"),
        (normal, doses, "as a sequence"),
        (Reader(torch.nn.GRUCell(2, 2), carrying), ROWS, "remembers earlier calls"),
    ]:
        with pytest.raises(TorchopeError, match=message):
            resolve(policy, rows, None)


def test_a_module_that_samples_by_rejection_is_still_averaged():
    reader = Reader(
        None, lambda _, seen: seen.abs() + 0.1, lambda sizes: torch.distributions.Dirichlet(sizes).sample()
    )
    target = resolve(reader, ROWS, None)
    np.testing.assert_allclose(target.probabilities, 0.5, atol=0.015)
    assert "draws at random" in target.cautions[0]
