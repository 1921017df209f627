"""The clinic's exact values against simulations, each departure in its logs, and its oracle."""

from dataclasses import replace

import numpy as np
import pytest

from torchope import Logs, TorchopeError
from torchope.logs.storage import to_frame
from torchope.worlds import Clinic

MIXES = [
    {},
    {"follows_state": 1, "levels": 3, "sways": 1},
    {"lasts": 0.8, "follows_dose": 1, "confounders": 2},
    {"trait": True, "follows_state": 1, "baseline": True},
    {"momentum": 1, "sways": 1, "measured": True, "bystander": 1, "bystander_reward": 1},
    {"graded": True, "lasts": 0.7, "follows_state": 1, "follows_dose": 1, "reads_state": 1, "sways": 1},
]


def near(samples, value):
    return abs(samples.mean() - value) < 4 * samples.std() / np.sqrt(len(samples))


def played(tables, policy, steps, stays=2000):
    """Each step's reward, and whether it ends a stay, drawn one thing at a time. Ended stays restart."""
    random, policy = np.random.default_rng(0), np.broadcast_to(policy, tables.behaviour.shape)

    def draw(chances):
        return (random.random((stays, 1)) > chances.cumsum(-1)[..., :-1]).sum(1)

    state, level, ended, record = 0, 0, np.ones(stays, bool), []
    for _ in range(steps):
        state = np.where(ended, draw(tables.initial), state)
        level = np.where(ended, draw(tables.opening[state]), level)
        action = draw(policy[state, level])
        ended = random.random(stays) < tables.ending[state]
        record.append((tables.reward[state, level, action], ended))
        following = draw(tables.transition[state, level, action])
        state, level = following, draw(tables.succession[state, level, action, following])
    return np.array(record).transpose(1, 2, 0)


@pytest.mark.parametrize("keys", MIXES)
def test_a_played_policy_earns_its_exact_values(keys):
    for discharge in (0, 0.3):
        world = Clinic(**keys, discharge=discharge, trajectories=20)
        logs = world.simulate(0)
        reward, ended = played(world.tables, world.policies()["treat"], 100)
        first_stay = reward * (ended.cumsum(1) == ended)
        assert near(reward[:, 40:].mean(1), world.target("treat", logs).truth)
        assert not near(reward[:, 40:].mean(1), world.target("wait", logs).truth)
        assert near(first_stay @ 0.9 ** np.arange(100), world.target("treat", logs, "discounted", 0.9).truth)
        if discharge:
            assert near(first_stay.sum(1), world.target("treat", logs, "episode").truth)


@pytest.mark.parametrize("keys", MIXES)
def test_long_logs_earn_the_logging_value(keys, inside):
    world = Clinic(**keys, trajectories=1000)
    assert near(
        inside.rows(world.simulate(1)).reward.reshape(1000, -1)[:, 40:].mean(1), world.logging_value()
    )


def test_ignoring_bad_days_ranks_the_policies_backwards():
    world = Clinic()
    tables = world.tables
    belief = tables.behaviour / tables.behaviour.sum(1, keepdims=True)
    seeming = replace(
        tables,
        reward=(belief * tables.reward).sum(1, keepdims=True).repeat(2, 1),
        transition=(belief[..., None] * tables.transition).sum(1, keepdims=True).repeat(2, 1),
    )
    treat, wait = world.policies().values()
    assert tables.value(treat) > tables.value(wait) + 0.5
    assert seeming.value(treat) < seeming.value(wait) - 0.5


def dependences(**keys):
    """Which of the paper's independences fail in logs with every row labelled."""
    frame = to_frame(Clinic(**keys, labeled=1, trajectories=200).simulate(0))
    frame = frame.join(frame.groupby("trajectory").shift().add_prefix("last_")).dropna()
    frame["rose"] = frame.state > frame.last_state

    def linked(first, second, *given):
        left = frame[[first, second]].astype(float)
        left -= left.groupby([frame[name] for name in given]).transform("mean")
        return not near(left.prod(axis=1), 0)

    tests = {
        "state": ("confounder", "state", "last_confounder", "last_action"),
        "last": ("confounder", "last_confounder", "state", "last_action"),
        "dose": ("confounder", "last_action", "state", "last_confounder"),
        "reads": ("proxy_1", "state", "confounder"),
        "sways": ("proxy_1", "action", "confounder", "state"),
        "shared": ("proxy_1", "proxy_2", "confounder", "state"),
        "copied": ("proxy_2", "last_proxy_2", "confounder", "last_confounder", "state", "last_state"),
        "reward": ("proxy_1", "reward", "confounder", "state", "action"),
    }
    return {name for name, columns in tests.items() if linked(*columns)}


@pytest.mark.parametrize(
    ("keys", "broken"),
    [
        ({}, set()),
        ({"levels": 4, "measured": True}, set()),
        ({"graded": True}, set()),
        ({"follows_state": 1}, {"state"}),
        ({"lasts": 0.8}, {"last"}),
        ({"follows_dose": 1}, {"dose"}),
        ({"reads_state": 1}, {"reads"}),
        ({"sways": 1}, {"sways"}),
        ({"shared_error": 0.6}, {"shared"}),
        ({"baseline": True}, {"copied"}),
        ({"bystander": 1, "bystander_reward": 1}, {"shared", "reward"}),
    ],
)
def test_a_key_breaks_its_own_assumption_and_no_other(keys, broken):
    assert dependences(**keys) == broken


def test_momentum_makes_the_last_state_matter():
    def gap(momentum):
        frame = to_frame(Clinic(momentum=momentum, trajectories=200).simulate(0))
        left = frame.reward - frame.groupby(["state", "action"]).reward.transform("mean")
        return left[frame.groupby("trajectory").state.diff() > 0]

    assert near(gap(0), 0)
    assert gap(1).mean() < -0.3


def test_picked_labels_keep_their_share_and_favour_bad_days(inside):
    world = Clinic(labeled=0.2, picked=1)
    logs = world.simulate(0)
    labels, level = inside.rows(logs).confounder, world.oracle(logs).full.argmax(1)
    known = np.isfinite(labels)
    assert near(known, 0.2)
    assert (labels[known] == level[known]).all()
    assert labels[known].mean() > level.mean() + 0.1


@pytest.mark.parametrize("share", [0.04, 0.5])
def test_a_rule_favours_the_rows_that_it_flags_and_keeps_the_share(share, inside):
    rows = inside.rows(Clinic(labeled=share, picked_by_rule=True).simulate(0))
    known, flagged = np.isfinite(rows.confounder), (rows.action == 2) & (rows.reward < 0.7)
    assert near(known, share)
    assert known[flagged].mean() == pytest.approx(min(1, 15 * known[~flagged].mean()), rel=0.15)


@pytest.mark.parametrize("keys", [{"lasts": 0.5, "discharge": 0.1}, {"trait": True}, {"follows_dose": 1}])
def test_the_oracles_pairs_join_each_row_to_the_next(keys, inside):
    world = Clinic(**keys, levels=3, labeled=1, trajectories=30)
    logs = world.simulate(2)
    oracle, follows = world.oracle(logs), inside.rows(logs).follows
    np.testing.assert_array_equal(oracle.full, np.eye(3)[inside.rows(logs).confounder.astype(int)])
    np.testing.assert_array_equal(oracle.pairs.sum(2), oracle.full)
    np.testing.assert_array_equal(oracle.pairs.sum(1)[:-1][follows[1:]], oracle.full[follows])
    assert (np.trace(oracle.pairs.sum(0)) == len(logs)) == world.trait
    assert oracle.by_state is oracle.propensity is None


def test_the_oracles_shares_by_state_are_those_of_the_logs(inside):
    world = Clinic(follows_state=1)
    logs = world.simulate(0)
    oracle, state = world.oracle(logs), inside.rows(logs).state
    assert all(near(oracle.full[state == own, 1], oracle.by_state[own, 1]) for own in range(8))
    assert oracle.pairs is None


@pytest.mark.parametrize("measured", [False, True])
def test_the_oracles_propensity_undoes_a_proxys_sway(measured, inside):
    world = Clinic(sways=1, measured=measured, bystander=1, shared_error=0.3, reads_state=1)
    logs = world.simulate(0)
    oracle, rows = world.oracle(logs), inside.rows(logs)
    exact = (oracle.full * oracle.propensity).sum(1)
    averaged = (oracle.full * oracle.behaviour[rows.state, :, rows.action]).sum(1)
    strong, high = rows.action == 2, rows.proxies[:, 0] > 0
    assert near(strong / averaged, 1)
    assert near((strong / exact - 1) * high, 0)
    assert not near((strong / averaged - 1) * high, 0)


def test_the_oracle_refuses_other_logs():
    world = Clinic(trajectories=20)
    for logs in (Clinic(trajectories=20, lasts=0.5).simulate(0), Logs.read(to_frame(world.simulate(0)))):
        with pytest.raises(TorchopeError, match="do not come from this world"):
            world.oracle(logs)
