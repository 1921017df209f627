"""Odd but legitimate logs and callers, each with a known answer."""

import contextlib

import numpy as np
import pytest
import torch

import torchope

both_states = pytest.mark.parametrize("states", [3, None], ids=["categories", "measurements"])


def covers(result, truth):
    return result.interval[0] < truth < result.interval[1] < result.interval[0] + 0.3


@contextlib.contextmanager
def float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@both_states
def test_ten_rows_give_a_number_and_no_bounds(clinic, codes, states):
    result = clinic.fit(clinic.frame(1, 10, states), latent_steps=5).evaluate(clinic.policy)
    assert np.isfinite(result.estimate) and result.interval == (None, None) and "overlap" in codes(result)


@both_states
@pytest.mark.parametrize("shape", [(1, 500), (1_000, 1)], ids=["one trajectory", "single rows"])
def test_trajectories_of_any_shape(clinic, states, shape):
    assert covers(clinic.shown(clinic.frame(*shape, states)).evaluate(clinic.policy), clinic.truth)


@both_states
def test_every_objective_agrees_on_a_bandit(clinic, states):
    model = clinic.shown(clinic.frame(1_000, 1, states, ending=1).drop(columns="next_state"))
    results = [model.evaluate(clinic.policy, objective=name) for name in ("average", "episode", "discounted")]
    assert covers(results[0], clinic.truth)
    assert [result.estimate for result in results] == pytest.approx([results[0].estimate] * 3, abs=1e-3)


@both_states
def test_no_discounted_future_leaves_the_first_reward(clinic, states):
    frame = clinic.frame(500, 4, states)
    model = clinic.shown(frame.assign(reward=frame.reward + frame.state), objective="discounted", gamma=0)
    assert covers(model.evaluate(clinic.policy), clinic.truth + frame.state[frame.step == 0].mean())


@pytest.mark.parametrize("state", [0, 0.5])
def test_a_state_that_never_changes(clinic, state):
    model = clinic.fit(clinic.frame().assign(state=state, next_state=state))
    assert covers(model.evaluate(clinic.policy), clinic.truth)


def test_a_single_action_is_worth_the_mean_reward(clinic):
    frame = clinic.frame().assign(action=0)
    assert clinic.fit(frame).evaluate(np.ones((3, 1))).estimate == pytest.approx(
        frame.reward.mean(), abs=0.01
    )


@both_states
def test_a_constant_reward_is_the_answer(clinic, states):
    result = clinic.fit(clinic.frame(states=states).assign(reward=0.1), latent_steps=20).evaluate(
        clinic.policy
    )
    assert (result.estimate, *result.interval) == pytest.approx((0.1, 0.1, 0.1))


@pytest.mark.parametrize(("unit", "offset"), [(1e9, 0), (1e-12, 0), (1, 1e9)])
def test_the_estimate_follows_the_rewards_unit_and_offset(clinic, measured, unit, offset):
    frame, expected = clinic.frame(30, states=None), measured.evaluate(clinic.policy)
    found = clinic.fit(frame.assign(reward=unit * frame.reward + offset), latent_steps=30).evaluate(
        clinic.policy
    )
    restored = (np.array([found.estimate, *found.interval]) - offset) / unit
    assert restored == pytest.approx([expected.estimate, *expected.interval], abs=1e-3)


def test_the_balanced_estimate_follows_a_shift_of_the_rewards(clinic):
    frame = clinic.frame()
    plain, shifted = (
        clinic.fit(frame.assign(reward=frame.reward + offset))
        .evaluate(clinic.policy)
        .estimates["balanced"]
        .value
        for offset in (0, 1_000)
    )
    assert shifted - 1_000 == pytest.approx(plain, abs=0.05)


@both_states
def test_a_policy_that_never_ends_an_episode_gets_no_confident_answer(clinic, codes, states):
    frame = clinic.frame(400, states=states)
    frame["terminal"] = (frame.action == 0) & (np.random.default_rng(0).random(len(frame)) < 0.4)
    frame = frame[frame.groupby("trajectory").terminal.cumsum() == frame.terminal]
    model = clinic.shown(frame.assign(reward=frame.reward + 1), objective="episode")
    result = model.evaluate(lambda states: clinic.policy(states, 1.0))
    assert "overlap" in codes(result) and result.interval[1] is None
    assert not model.evaluate(lambda states: clinic.policy(states, 0.5)).warnings


def test_episodes_need_endings(learned, clinic):
    with pytest.raises(torchope.TorchopeError, match="no row of these logs is terminal"):
        learned.evaluate(clinic.policy, objective="episode")


def test_a_module_is_the_policy_that_it_computes(measured, clinic):
    layer = torch.nn.Linear(1, 2)
    layer.load_state_dict({"weight": torch.zeros(2, 1), "bias": torch.tensor([0.2, 0.8]).log()})
    found = measured.evaluate(torch.nn.Sequential(layer, torch.nn.Softmax(-1)))
    assert found.estimate == pytest.approx(measured.evaluate(clinic.policy).estimate, abs=1e-5)


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, float64], ids=["no_grad", "inference", "float64"]
)
def test_the_callers_torch_modes_change_nothing(clinic, measured, mode):
    settings = {"ratio": "game", "ratio_steps": 10}
    with mode():
        found = clinic.fit(clinic.frame(30, states=None), latent_steps=30).evaluate(clinic.policy, **settings)
    assert found.estimate == pytest.approx(measured.evaluate(clinic.policy, **settings).estimate)
