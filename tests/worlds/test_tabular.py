"""Exact values against known figures and plain sums, and simulations against the exact values."""

from dataclasses import replace

import numpy as np
import pytest

from torchope import TorchopeError
from torchope.worlds import make, walk
from torchope.worlds.tables import long_run


def values(world, tables):
    return [tables.value(world.offered(name)[1]) for name in world.default_policies]


def ignoring_the_confounder(tables):
    """The decision process that unlimited logs show to someone who takes them as unconfounded."""
    belief = tables.prior[:, None] * tables.behaviour
    belief /= belief.sum(1, keepdims=True)
    reward = (belief * tables.reward).sum(1, keepdims=True)
    transition = (belief[..., None] * tables.transition).sum(1, keepdims=True)
    return replace(tables, reward=reward.repeat(2, 1), transition=transition.repeat(2, 1))


def expected_rewards(tables, policy, steps):
    """The expected reward of each step of one episode, by pushing the distribution forward."""
    policy = np.broadcast_to(policy, tables.reward.shape)
    share, rewards = np.outer(tables.initial, tables.prior), []
    for _ in range(steps):
        rewards.append(np.einsum("sk,ska,ska->", share, policy, tables.reward))
        share = np.einsum("sk,s,ska,skat->tk", share, 1 - tables.ending, policy, tables.transition)
        share = share @ tables.succession
    return np.array(rewards)


@pytest.mark.parametrize(
    ("name", "target", "logging"), [("modelwin", 3.5108, 0.2948), ("gridworld", 2.268518, -5.432021)]
)
def test_the_papers_worlds_have_the_known_values(name, target, logging):
    world = make(name, trajectories=5)
    assert world.target(0.1, world.simulate(0)).truth == pytest.approx(target, abs=1e-6)
    assert world.logging_value() == pytest.approx(logging, abs=1e-6)


@pytest.mark.parametrize("name", ["modelwin", "gridworld"])
@pytest.mark.parametrize("behavior", [-0.1, 0.3, 0.8])
def test_tables_hold_probabilities_at_every_allowed_setting(name, behavior):
    tables = make(name, behavior=behavior, alpha=0.3).tables
    for table in (tables.initial, tables.prior, tables.succession, tables.behaviour, tables.transition):
        assert table.min() >= 0
        np.testing.assert_allclose(table.sum(-1), 1)


def test_ignoring_frailty_ranks_the_wards_policies_backwards():
    world = make("ward")
    treat, wait = values(world, world.tables)
    seeming_treat, seeming_wait = values(world, ignoring_the_confounder(world.tables))
    assert treat > wait + 0.5
    assert seeming_treat < seeming_wait - 0.5
    assert (treat, wait, seeming_treat, seeming_wait) == pytest.approx((1.550, 0.931, 0.540, 1.693), abs=1e-3)
    assert world.tables.behaviour.min() > 0.05


def test_ignoring_frailty_is_harmless_without_confounding():
    world = make("ward", confounding=0)
    assert values(world, ignoring_the_confounder(world.tables)) == pytest.approx(values(world, world.tables))


@pytest.mark.parametrize("alpha", [1, 0.4])
def test_linear_solves_agree_with_plain_sums(alpha):
    world = make("ward", alpha=alpha, discharge=0.2, trajectories=50)
    logs, tables, policy = world.simulate(0), world.tables, world.offered("treat")[1]
    rewards = expected_rewards(tables, policy, 800)
    length = expected_rewards(replace(tables, reward=np.ones_like(tables.reward)), policy, 800).sum()
    assert world.target("treat", logs, "episode").truth == pytest.approx(rewards.sum())
    assert world.target("treat", logs, "average").truth == pytest.approx(rewards.sum() / length)
    assert world.target("treat", logs, "discounted", 0.9).truth == pytest.approx(
        0.9 ** np.arange(800) @ rewards
    )


def test_long_run_shares_of_a_chain_with_a_periodic_trap_and_a_plain_one():
    chain = np.array([[0.2, 0.6, 0, 0.2], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
    np.testing.assert_allclose(long_run(chain, np.eye(4)[0]), [0, 0.375, 0.375, 0.25])
    np.testing.assert_allclose(long_run(chain, np.eye(4)[3]), [0, 0, 0, 1])


def test_alpha_mixes_the_papers_markov_chain_in_at_each_step(inside):
    rows = inside.rows(make("modelwin", alpha=0.25, labeled=1).simulate(0))
    before, after = rows.confounder[:-1][rows.follows[1:]], rows.confounder[rows.follows]
    assert after[before == 0].mean() == pytest.approx(0.25 * 0.7 + 0.75 * 0.92, abs=0.01)
    assert after[before == 1].mean() == pytest.approx(0.25 * 0.7 + 0.75 * 0.18, abs=0.01)
    assert rows.confounder[~rows.follows].mean() == pytest.approx(0.7, abs=0.05)


@pytest.mark.parametrize(
    ("name", "settings"), [("modelwin", {}), ("gridworld", {"behavior": 0.3}), ("ward", {})]
)
@pytest.mark.parametrize("alpha", [1, 0.2])
def test_long_logs_earn_the_logging_value(name, settings, alpha, inside):
    world = make(name, trajectories=40, horizon=10_000, alpha=alpha, **settings)
    means = inside.rows(world.simulate(1)).reward.reshape(40, -1).mean(1)
    assert means.mean() == pytest.approx(world.logging_value(), abs=4 * means.std() / np.sqrt(40))


def test_logs_follow_the_stationary_joint_distribution_when_the_confounder_persists(inside):
    world = make("ward", trajectories=1, horizon=400_000, alpha=0.2, labeled=1)
    rows, exact = inside.rows(world.simulate(0)), world.tables.stationary(world.tables.behaviour)
    seen = np.bincount(2 * rows.state + rows.confounder.astype(int)).reshape(-1, 2) / len(rows.state)
    np.testing.assert_allclose(seen, exact, atol=0.005)
    assert abs(seen - np.outer(exact.sum(1), exact.sum(0))).max() > 0.02


def test_the_loop_for_few_trajectories_walks_the_same_path(monkeypatch):
    tables = make("gridworld", behavior=0.2, alpha=0.5).tables
    vectorised = walk.walk(tables, 20, 50, np.random.default_rng(0))
    monkeypatch.setattr(walk, "FEW", 100)
    monkeypatch.setattr(walk, "BLOCK", 7)
    looped = walk.walk(tables, 20, 50, np.random.default_rng(0))
    np.testing.assert_equal(vars(looped), vars(vectorised))


def test_discharged_stays_earn_the_value_of_an_episode(inside):
    world = make("ward", discharge=0.3, trajectories=5000)
    rows = inside.rows(world.simulate(0))
    returns = np.bincount(rows.trajectory, rows.reward)
    assert returns.mean() == pytest.approx(
        world.logging_value("episode"), abs=4 * returns.std() / np.sqrt(5000)
    )


def test_the_oracle_is_bayes_rule_on_each_row(inside):
    world = make("ward", proxies=2, labeled=0.2, discharge=0.2, trajectories=40)
    logs = world.simulate(0)
    rows, tables, oracle = inside.rows(logs), world.tables, world.oracle(logs)
    states, actions = world.indices(logs)
    for row, (state, action) in enumerate(zip(states[rows.state], actions[rows.action], strict=True)):
        blind = tables.prior * tables.behaviour[state, :, action]
        if not rows.terminal[row]:
            blind *= tables.transition[state, :, action, states[rows.next_state[row]]]
        for reading, table in zip(rows.proxies[row], tables.proxies, strict=True):
            blind *= table[:, int(reading)]
        if not np.isnan(rows.confounder[row]):
            blind *= np.arange(2) == rows.confounder[row]
        full = blind * np.exp(-0.5 * (rows.reward[row] - tables.reward[state, :, action]) ** 2)
        np.testing.assert_allclose(oracle.blind[row], blind / blind.sum())
        np.testing.assert_allclose(oracle.full[row], full / full.sum())


def test_only_the_full_posterior_reads_the_reward():
    world = make("gridworld", trajectories=20, labeled=0)
    logs = world.simulate(0)
    oracle = world.oracle(logs)
    assert set(np.unique(oracle.full)) == {0, 1}
    assert oracle.blind.min() > 0.05


def test_logs_and_targets_hold_only_what_was_logged():
    world = make("gridworld", behavior=0.8, trajectories=1, horizon=1)
    logs = world.simulate(0)
    (states, actions), target = world.indices(logs), world.target(0.1, logs)
    assert len(states) <= 2
    np.testing.assert_array_equal(target.probabilities, np.ones((len(states), 2, 1)))
    logged = world.offered(0.1)[1][states][:, :, actions[0]] @ world.tables.prior
    np.testing.assert_allclose(target.unlogged, 1 - logged)


def test_a_function_has_a_true_value_although_the_logs_miss_states(inside):
    def climb(states):
        return np.eye(4)[(states[:, 0] >= 90).astype(int)]

    world = make("gridworld", trajectories=20)
    logs = world.simulate(0)
    assert len(inside.rows(logs).states) < 50
    # Nine steps up, nine to the right and one at the goal, where the mean of U is 0.17.
    assert world.target(climb, logs).truth == pytest.approx((9 * 4.4 + 9 * 6.1 + 117) / 19)


def test_an_array_has_a_true_value_only_if_it_covers_the_world(inside):
    ward, grid = make("ward", trajectories=50), make("gridworld", trajectories=20)
    logs = ward.simulate(0)
    assert ward.target(ward.offered("wait")[1][:, 0], logs).truth == pytest.approx(
        ward.target("wait", logs).truth
    )
    logs = grid.simulate(0)
    assert grid.target(np.full((len(inside.rows(logs).states), 4), 0.25), logs).truth is None


def test_another_worlds_logs_are_refused():
    with pytest.raises(TorchopeError, match="do not come from this world"):
        make("modelwin").oracle(make("ward", trajectories=2).simulate(0))
