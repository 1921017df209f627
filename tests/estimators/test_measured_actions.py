"""Estimates for doses, and for actions in parts, against values that are known exactly."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

from torchope import Logs, fit, load
from torchope.estimators.objective import Objective
from torchope.estimators.values.kernel import KernelValues
from torchope.estimators.values.table import TableValues
from torchope.features import state_features, transitions_of
from torchope.latent.known import no_posterior
from torchope.policies import resolve

SIZE = 6_000


def effect(dose):
    return 1 - ((dose - 50) / 25) ** 2


def ward(curve=effect, spread=12.0, slope=0.0, pull=8.0, noise=0.3):
    """A dose is the percentage chance of state 1, which pays 1. A bad day costs 2."""
    random = np.random.default_rng(0)
    bad, jitter, coin = random.integers(2, size=SIZE), random.normal(size=SIZE), random.random(SIZE)
    state, dose = np.zeros(SIZE + 1, dtype=int), np.zeros(SIZE)
    for row in range(SIZE):
        dose[row] = 50 + slope * (2 * state[row] - 1) + pull * (2 * bad[row] - 1) + spread * jitter[row]
        state[row + 1] = (coin[row] < dose[row] / 100) * ((row + 1) % 20 > 0)
    steps = {"trajectory": np.arange(SIZE) // 20, "state": state[:-1], "action": dose}
    steps["reward"] = random.normal(curve(dose) + state[:-1] - 2 * bad, noise)
    tests = {f"proxy_{test}": random.normal(bad, 0.5) for test in (1, 2)}
    return steps | tests | {"posterior_0": 1 - bad, "posterior_1": bad, "density": norm.pdf(jitter) / spread}


def assert_holds(result, truth, width):
    low, high = result.interval
    assert low - (high - low) / 4 < truth < high + (high - low) / 4 and high - low < width


@pytest.fixture(scope="module")
def model():
    return fit(ward(), latent="given", ratio="kernel")


@pytest.mark.parametrize(
    ("settings", "steps", "later"),
    [
        ({}, 1, 1),
        ({"objective": "discounted", "gamma": 0.5}, 2, 1),
        ({"objective": "horizon", "horizon": 3}, 3, 2),
    ],
)
def test_a_fixed_dose_under_each_objective(model, settings, steps, later, codes):
    result, truth = model.evaluate([66, 66], **settings), steps * (effect(66) - 1) + later * 0.66
    assert_holds(result, truth, 0.2 * steps)
    assert not codes(result) and abs(result.estimates["unadjusted"].value - truth) > 0.5 * steps


def test_a_random_dose_pays_for_its_spread_and_the_logging_policy_is_not_blurred(model):
    comparison = model.compare([lambda states: torch.distributions.Normal(50.0, 10.0)])
    assert_holds(comparison.policies[0], effect(50) - 0.16 - 1 + 0.5, 0.15)
    assert comparison.to_dict()["logging"]["estimate"] == pytest.approx(-0.5 + 1 - 208 / 625, abs=0.05)


def test_the_confounder_is_learned_and_a_checkpoint_gives_the_same(tmp_path):
    learned = fit(ward(), ratio="kernel", levels=2, kind="discrete", latent_steps=150)
    learned.save(tmp_path / "model.ckpt")
    result = learned.evaluate([34, 34])
    assert_holds(result, effect(34) - 1 + 0.34, 0.25)
    assert load(tmp_path / "model.ckpt").evaluate([34, 34]).estimate == pytest.approx(result.estimate)


def test_a_logged_density_needs_no_proxy():
    logs = Logs.read(ward(pull=4), columns={"propensity": "density", "proxy": []})
    result = fit(logs, ratio="kernel").evaluate([60, 60])
    assert_holds(result, effect(60) - 1 + 0.6, 0.35)
    seeming = 1 / (1 + np.exp(-2 * 4 * 10 / 12**2))  # the share of bad days at that dose
    assert result.estimates["unadjusted"].value == pytest.approx(effect(60) - 2 * seeming + 0.6, abs=0.08)


@pytest.mark.parametrize(
    ("logger", "inside", "outside"),
    [({"slope": 25, "spread": 5}, [27, 73], [27, 27]), ({"slope": 25, "spread": 0.3}, [25, 75], [27, 75])],
)
def test_a_dose_that_was_never_given_in_its_state_is_warned_of(logger, inside, outside, codes):
    model = fit(ward(**logger, pull=0), latent="given", ratio="kernel")
    assert "overlap" not in codes(model.evaluate(inside))
    assert "overlap" in codes(model.evaluate(outside)) and "overlap" in codes(model.evaluate([150, 150]))


def test_a_jump_within_a_cell_widens_the_interval(model):
    jumping = fit(ward(lambda dose: 2.0 * (dose > 52)), latent="given", ratio="kernel")
    result, smooth = jumping.evaluate([54, 54]), model.evaluate([54, 54])
    assert result.interval[0] < 2 - 1 + 0.54 < result.interval[1]
    assert abs(result.estimate - 1.54) > 3 * (smooth.interval[1] - smooth.estimate)


def test_a_rare_combination_borrows_from_its_parts(inside):
    random = np.random.default_rng(0)
    state, (first, second) = random.normal(size=3000), random.integers(2, size=(2, 3000))
    second[(first == 1) & (np.arange(3000) > 10)] = 0
    steps = {"state": state, "reward": random.normal((first + 2 * second) * (1 + state), 0.3)}
    steps |= {"trajectory": np.arange(3000), "terminal": np.ones(3000)}
    errors, features = [], None
    for columns in ({"action_a": first, "action_b": second}, {"action": 2 * first + second}):
        logs = Logs.read(steps | columns)
        data = transitions_of(logs)
        features = features or state_features(data)
        values = KernelValues(data, no_posterior(data, features, 0), features, 0)
        target = resolve(
            lambda states: np.eye(4)[3 * (states[:, 0] > 1)], inside.rows(logs), None
        ).probabilities
        errors.append(values.solve(torch.tensor(target), Objective("episode", 1)).value)
    shared, apart = np.abs(np.array(errors) - np.mean(3 * (1 + state) * (state > 1)))
    assert shared < 0.1 < apart / 2


def test_in_a_table_too_a_rare_combination_borrows_its_reward_and_its_move():
    # The first part pays 1, the second pays 2, and the third leads to the last state, which pays 3.
    random, size = np.random.default_rng(0), 6000
    state, parts = random.integers(10, size=size), random.integers(2, size=(3, size))
    parts[0, parts.all(0) & (state != 8)] = 0
    parts[0, np.flatnonzero(parts.all(0))[1:]] = 0
    reward = random.normal(parts[0] + 2 * parts[1] + 3 * (state == 9), 1.0)
    reward[parts.all(0)] = 0
    steps = {"trajectory": np.arange(size), "state": state, "next_state": 9 * parts[2], "reward": reward}
    errors = []
    for columns in (
        dict(zip(("action_a", "action_b", "action_c"), parts, strict=True)),
        {"action": [4, 2, 1] @ parts},
    ):
        data = transitions_of(Logs.read(steps | columns))
        values = TableValues(data, no_posterior(data, state_features(data), 0))
        target = torch.eye(8).double()[7].expand(10, 1, 8)
        errors.append(abs(values.solve(target, Objective("average", 1)).value - 6))
    assert errors[0] < 1.2 and errors[1] > 3
