"""Gusty Gymnasium tasks."""

import sys

import numpy as np
import pytest

from torchope import TorchopeError
from torchope.worlds import gym, make

gymnasium = pytest.importorskip("gymnasium")


def test_without_a_kick_the_logs_are_the_tasks_own_steps(inside):
    rows = inside.rows(make("gym", kick=[0, 0, 0, 0], trajectories=5, horizon=30).simulate(0))
    task = gymnasium.make("CartPole-v1").unwrapped
    for row in range(len(rows.state)):
        task.reset(seed=0)
        task.state = rows.states[rows.state[row]]
        seen, reward, terminal, _, _ = task.step(int(rows.action[row]))
        assert (reward, terminal) == (rows.reward[row], rows.terminal[row])
        if not terminal:
            np.testing.assert_allclose(rows.states[rows.next_state[row]], seen, atol=1e-5)


def test_a_timeout_is_no_ending(inside):
    rows = inside.rows(make("gym", trajectories=100, horizon=20).simulate(0))
    lengths, endings = np.bincount(rows.trajectory), np.bincount(rows.trajectory, rows.terminal)
    assert 10 < endings.sum() < 90
    assert (endings[lengths < 20] == 1).all()


def test_the_gust_moves_the_controller_the_pole_and_the_gauges(inside):
    rows = inside.rows(make("gym", trajectories=200, labeled=1).simulate(0))
    right, kept = rows.confounder == 1, ~rows.terminal
    assert rows.action[right].mean() > rows.action[~right].mean() + 0.4
    assert rows.proxies[right].mean() == pytest.approx(1, abs=0.05)
    spin = rows.states[rows.next_state, 3] - rows.states[rows.state, 3]
    same = kept & (rows.action == 0)
    assert spin[same & right].mean() - spin[same & ~right].mean() == pytest.approx(0.5, abs=0.05)


def test_true_values_agree_with_logs_and_tell_the_policies_apart(monkeypatch, inside):
    monkeypatch.setattr(gym, "TRUTH_STEPS", 30_000)
    world = make("gym", horizon=1000, trajectories=600, confounding=1.1)
    logs = world.simulate(0)
    lengths = np.bincount(inside.rows(logs).trajectory)
    assert world.logging_value("episode") == pytest.approx(lengths.mean(), abs=5)
    assert world.logging_value("discounted", 0.9) == pytest.approx(np.mean(1 - 0.9**lengths) / 0.1, abs=0.2)
    assert world.logging_value("average") == pytest.approx(1)
    firm, loose = (world.target(name, logs, "episode") for name in world.default_policies)
    assert firm.truth - loose.truth > 5 * (firm.truth_error + loose.truth_error) > 0


def test_another_task_needs_only_numbers_and_has_no_value_for_episodes_that_never_end(monkeypatch, inside):
    monkeypatch.setattr(gym, "TRUTH_STEPS", 1)
    monkeypatch.setattr(gym, "LONGEST", 20)
    world = make("gym", task="MountainCar-v0", gains=[0, 100], kick=[0, 0.001], trajectories=3, horizon=20)
    logs = world.simulate(0)
    assert inside.rows(logs).action_column.categories == (0, 1, 2)
    assert world.target("firm", logs, "discounted", 0.5).truth == pytest.approx(-2, abs=1e-4)
    assert world.target("firm", logs, "episode").truth is None
    with pytest.raises(TorchopeError, match="outlast the simulation"):
        world.logging_value("episode")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"task": "MountainCar-v0"}, "needs env.gains as a list"),
        ({"gains": [1, 2]}, "env.gains needs 4 numbers"),
        ({"task": "CliffWalking-v1", "gains": [1], "kick": [1]}, "discrete actions"),
        ({"task": "Nothing-v0", "gains": [1], "kick": [1]}, "cannot make"),
        ({"task": "module:Task-v0"}, "registered id"),
    ],
)
def test_an_unsuitable_task_is_refused(settings, message):
    with pytest.raises(TorchopeError, match=message):
        make("gym", **settings).simulate(0)


def test_there_is_no_oracle():
    world = make("gym", trajectories=1)
    with pytest.raises(TorchopeError, match="no oracle"):
        world.oracle(world.simulate(0))


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(TorchopeError, match="pip install gymnasium"):
        make("gym").simulate(0)


def seeming_length(world, name):
    """The mean length if logs are taken as unconfounded: an action brings the gust it was logged with."""
    random, task, gusts = np.random.default_rng(0), world._open(), np.array([-1.0, 1.0])
    policy, steps = world.policies()[name], 0
    for _ in range(300):
        state, ended = task.reset()[0], False
        while not ended:
            action = int(random.random() < policy(state)[1])
            odds = world._behaviour(state, gusts)[:, action]
            gust = gusts[int(random.random() * odds.sum() < odds[1])]
            task.state = task.state + np.array(world.kick) * random.normal(gust, gym.KICK_NOISE)
            state, _, ended, _, _ = task.step(action)
            steps += 1
    return steps / 300


def test_ignoring_the_gust_flatters_the_loose_controller():
    world = make("gym", trajectories=5)
    assert seeming_length(world, "loose") > 1.2 * world.target("loose", world.simulate(0), "episode").truth


def test_the_pendulum_takes_a_torque_and_has_a_long_run_average(monkeypatch, inside):
    for name, value in {"TRUTH_STEPS": 1, "COPIES": 20, "LONGEST": 100, "SETTLING": 50}.items():
        monkeypatch.setattr(gym, name, value)
    world = make("gym", task="Pendulum-v1", kick=[0, 0], trajectories=8, horizon=40)
    logs = world.simulate(0)
    rows = inside.rows(logs)
    before, after = rows.states[rows.state], rows.states[rows.next_state]
    speed = before[:, 2] + 0.05 * (15 * before[:, 1] + 3 * rows.dose[:, 0])
    np.testing.assert_allclose(after[:, 2], speed.clip(-8, 8), atol=1e-5)
    # The firm controller brings it to rest at the bottom.
    assert world.target("firm", logs).truth == pytest.approx(-(np.pi**2), abs=1)
