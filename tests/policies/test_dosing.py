"""Policies for an action that is a measurement, in every form."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributions

from torchope import Logs, TorchopeError
from torchope.logs import doses
from torchope.policies import doses as reading
from torchope.policies import resolve
from torchope.policies.inspection import inspect

RANDOM = np.random.default_rng(0)
TABLE = {"state": np.arange(3000) % 3, "reward": np.zeros(3000)}
ONE = Logs.read(TABLE | {"action": RANDOM.uniform(0, 100, 3000)})
TWO = Logs.read(TABLE | {"action_mg": RANDOM.uniform(0, 100, 3000), "action_ml": RANDOM.random(3000)})
MIXED = Logs.read(TABLE | {"action_mg": RANDOM.uniform(0, 100, 3000), "action_by": ["drip", "pill"] * 1500})
WANTED = np.array([20.0, 35.0, 50.0])


@pytest.fixture(autouse=True)
def few_draws(monkeypatch):
    monkeypatch.setattr(reading, "DRAWS", 30_000)


def moments(policy, logs=ONE, power=1):
    """The basis holds squares too, so a target's weights give its doses' mean and mean square."""
    grid, target = logs._rows.action_grid, resolve(policy, logs._rows, None)
    assert not target.cautions
    points = doses.points(grid)
    return target.probabilities[:, 0] @ np.linalg.solve(doses.weights(grid, points), points**power)


def by_frame(states: pd.DataFrame):
    return 20 + 15 * states.state


def by_parts(states: pd.DataFrame):
    return pd.DataFrame({"ml": 0.5, "mg": 20 + 15 * states.state})


@pytest.mark.parametrize(
    "policy",
    [
        WANTED,
        lambda states: 20 + 15 * states[:, 0],
        lambda states: torch.tensor(20 + 15 * states),
        by_frame,
        {"state": [2, 1, 0], "action": WANTED[::-1]},
    ],
)
def test_a_sure_dose_in_any_form(policy):
    np.testing.assert_allclose(moments(policy)[:, 0], WANTED)
    np.testing.assert_allclose(moments(policy, power=2)[:, 0], WANTED**2)


@pytest.mark.parametrize(
    "policy",
    [
        by_parts,
        np.column_stack([WANTED, [0.5] * 3]),
        {"state": [0, 1, 2], "action_ml": [0.5] * 3, "action_mg": WANTED},
    ],
)
def test_two_columns_by_name_or_by_position(policy):
    np.testing.assert_allclose(moments(policy, TWO), np.column_stack([WANTED, [0.5] * 3]))


def test_a_category_beside_a_dose(inside):
    np.testing.assert_allclose(moments(lambda states: {"mg": 30, "by": "pill"}, MIXED), [[30, 1]] * 3)
    assert resolve(lambda states: {"mg": 30, "by": "patch"}, inside.rows(MIXED), None).unlogged.min() > 0.99


@pytest.mark.parametrize(
    ("policy", "mean", "spread"),
    [
        (lambda states: distributions.Normal(torch.tensor(20 + 15 * states[:, 0]), 4), WANTED, 4),
        (lambda states: distributions.Gamma(100.0, 2.0), 50, 5),
        ({"action": [20, 40], "probability": [0.5, 0.5]}, 30, 10),
    ],
)
def test_a_random_dose_keeps_its_mean_and_spread(policy, mean, spread):
    before, found = torch.get_rng_state(), moments(policy)[:, 0]
    np.testing.assert_allclose(found, mean, atol=0.2)
    np.testing.assert_allclose((moments(policy, power=2)[:, 0] - found**2) ** 0.5, spread, atol=0.2)
    assert torch.equal(before, torch.get_rng_state())


def test_doses_beyond_the_logs_are_counted(inside):
    target = resolve(
        lambda states: distributions.Uniform(torch.tensor(50 * states), 151), inside.rows(ONE), None
    )
    np.testing.assert_allclose(target.unlogged, [50 / 151, 50 / 101, 50 / 51], atol=0.02)
    text = " ".join(inspect(ONE, [[20, 20, 200]]).split())
    assert "33.3% of its choices are actions never logged" in text and "sets action" in text


def test_a_regressor():
    linear = pytest.importorskip("sklearn.linear_model")
    model = linear.LinearRegression().fit(pd.DataFrame({"state": [0, 1, 2]}), WANTED)
    np.testing.assert_allclose(moments(model)[:, 0], WANTED)


def test_stable_baselines_agents_draw_or_not():
    spaces, td3 = pytest.importorskip("gymnasium.spaces"), pytest.importorskip("stable_baselines3.td3")
    from stable_baselines3 import sac

    made = (spaces.Box(0, 2, (1,)), spaces.Box(30, 70, (1,)), lambda _: 0.0)
    sure, drawing = td3.MlpPolicy(*made, net_arch=[4]), sac.MlpPolicy(*made, net_arch=[4])
    states = np.arange(3.0)[:, None]
    np.testing.assert_allclose(moments(sure), sure.predict(states, deterministic=True)[0], rtol=1e-5)
    drawn = drawing.predict(states.repeat(10_000, 0))[0].reshape(3, -1)
    np.testing.assert_allclose(moments(drawing, power=2)[:, 0], (drawn**2).mean(1), rtol=0.03)


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_state_dependent_noise_is_drawn_afresh(algorithm):
    module = pytest.importorskip(f"stable_baselines3.{algorithm}")
    from gymnasium import spaces

    torch.manual_seed(0)
    low, high = (0, 3) if algorithm == "ppo" else (30, 70)
    made = (spaces.Box(0, 2, (1,)), spaces.Box(low, high, (1,)), lambda _: 0.0)
    policy = module.MlpPolicy(*made, net_arch=[8], use_sde=True, log_std_init=0.0)
    logs = Logs.read(TABLE | {"action": np.linspace(low - 1, high + 1, 3000)})
    states = np.arange(3.0)[:, None]
    held = policy.predict(states)[0]
    found = moments(policy, logs, power=2)
    np.testing.assert_equal(policy.predict(states)[0], held)
    # The library's own way: new weights of the noise for each row.
    policy.reset_noise(60_000)
    np.testing.assert_equal(moments(policy, logs, power=2), found)
    drawn = policy.predict(states.repeat(20_000, 0))[0].reshape(3, -1)
    np.testing.assert_allclose(found[:, 0], (drawn**2).mean(1), rtol=0.08, atol=1e-3)


@pytest.mark.parametrize(
    ("policy", "logs", "message"),
    [
        (lambda states: np.full((len(states), 4), 0.25), ONE, "The action is a measurement"),
        (lambda states: states[:, 0] * np.nan, ONE, "finite number for action"),
        (lambda states: ["low"] * len(states), ONE, "finite number for action"),
        (lambda states: None, ONE, "The action is a measurement"),
        (lambda states: distributions.Normal(torch.zeros(len(states), 3), 1), TWO, "is needed"),
        (lambda states: {"mg": 3}, TWO, "under those names"),
        ({"action": [3]}, TWO, "a column for each part"),
        ("columns:target_", ONE, "as a function"),
    ],
)
def test_what_is_no_dose_is_refused(policy, logs, message, inside):
    with pytest.raises(TorchopeError, match=message):
        resolve(policy, inside.rows(logs), None)
