"""Drift's simulated values against its own logs, and its confounding against the oracle."""

import numpy as np
import pytest

from torchope.worlds import drift, make
from torchope.worlds.steering import choose

VARIANTS = [{}, {"confounder": "continuous"}, {"noise": "skewed"}]


def seeming_value(world, name):
    """The value if the logs are taken as unconfounded: an action brings the current it was logged with."""
    random, boats, currents = np.random.default_rng(0), np.arange(2000), np.array([-1.0, 1.0])
    states, rewards = random.normal(size=(2000, 2)), []
    for _ in range(100):
        action = choose(drift.POLICIES[name](states), random)
        odds = world._behaviour(states[:, None], currents)[boats, :, action]
        current = currents[choose(odds / odds.sum(1, keepdims=True), random)]
        rewards.append(drift._mean_reward(states, current, action - 1).mean())
        states = random.normal(np.stack(drift._mean_move(states, current, action - 1), 1), drift.MOVE_NOISE)
    return np.mean(rewards[20:])


def test_ignoring_the_current_ranks_the_policies_backwards():
    world = make("drift", trajectories=2)
    push, coast = (world.target(name, world.simulate(0)) for name in world.default_policies)
    assert push.truth > coast.truth + 0.4
    assert seeming_value(world, "push") < seeming_value(world, "coast") - 0.4
    assert 0 < push.truth_error < 0.001


def test_ignoring_the_current_is_harmless_without_confounding():
    world = make("drift", trajectories=2, confounding=0)
    assert seeming_value(world, "push") == pytest.approx(
        world.target("push", world.simulate(0)).truth, abs=0.02
    )


@pytest.mark.parametrize("settings", [*VARIANTS, {"alpha": 0.3}, {"alpha": 0.3, "confounder": "continuous"}])
def test_logs_earn_the_logging_value(settings, inside):
    world = make("drift", trajectories=6000, **settings)
    reward = inside.rows(world.simulate(0)).reward.reshape(6000, 100)
    for earned, truth in [
        (reward[:, 30:].mean(1), world.logging_value()),
        (reward @ 0.9 ** np.arange(100), world.logging_value("discounted", 0.9)),
    ]:
        assert earned.mean() == pytest.approx(truth, abs=4 * earned.std() / np.sqrt(6000))


def test_the_discounted_value_meets_the_average_as_gamma_nears_one():
    world = make("drift")
    assert 1e-5 * world.logging_value("discounted", 1 - 1e-5) == pytest.approx(
        world.logging_value(), abs=1e-4
    )


@pytest.mark.parametrize("settings", VARIANTS)
def test_the_oracles_spread_is_its_error(settings, inside):
    """A true posterior's variance is its mean squared error, and its error is uncorrelated with its mean."""
    world = make("drift", **settings)
    oracle = world.oracle(world.simulate(0))
    current = inside.rows(make("drift", labeled=1, **settings).simulate(0)).confounder
    nodes = oracle.nodes
    if nodes is None:
        nodes, current = np.array([-1.0, 1.0]), 2 * current - 1
    errors = []
    for posterior in (oracle.blind, oracle.full):
        mean = posterior @ nodes
        errors.append(np.mean((current - mean) ** 2))
        assert np.mean(posterior @ nodes**2 - mean**2) == pytest.approx(errors[-1], rel=0.15)
        assert np.mean((current - mean) * mean) == pytest.approx(0, abs=0.01)
    assert errors[1] < 0.8 * errors[0]
    assert oracle.behaviour.min() >= 0.05 - 1e-12


def test_the_oracle_keeps_a_continuous_label(inside):
    world = make("drift", confounder="continuous", labeled=1, trajectories=3)
    logs = world.simulate(0)
    oracle = world.oracle(logs)
    np.testing.assert_allclose(oracle.blind @ oracle.nodes, inside.rows(logs).confounder)


@pytest.mark.parametrize("confounder", ["discrete", "continuous"])
@pytest.mark.parametrize("alpha", [1, 0.4])
def test_alpha_sets_the_currents_autocorrelation(confounder, alpha, inside):
    rows = inside.rows(make("drift", alpha=alpha, confounder=confounder, labeled=1).simulate(0))
    before, after = rows.confounder[:-1][rows.follows[1:]], rows.confounder[rows.follows]
    assert np.corrcoef(before, after)[0, 1] == pytest.approx(0.95 * (1 - alpha), abs=0.02)


def test_further_columns_have_a_memory_and_no_effect(inside):
    rows = inside.rows(make("drift", dimensions=5).simulate(0))
    now, later = rows.states[rows.state, 4], rows.states[rows.next_state, 4]
    assert np.corrcoef(now, later)[0, 1] == pytest.approx(0.8, abs=0.02)
    assert np.corrcoef(now, rows.reward)[0, 1] == pytest.approx(0, abs=0.03)


def test_skewed_noise_is_skewed_and_grows_with_the_heel(inside):
    rows = inside.rows(make("drift", noise="skewed", labeled=1).simulate(0))
    states = rows.states[rows.state]
    noise = rows.reward - drift._mean_reward(states, 2 * rows.confounder - 1, rows.action - 1)
    assert np.mean(noise**3) > noise.std() ** 3
    assert noise[states[:, 1] > 0].std() > 1.4 * noise[states[:, 1] < 0].std()
