"""Every term of an interval is paired: it cancels between equal policies, and nearly between near ones."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchope
from torchope.inference.interval import BiasBound, Inference
from torchope.inference.sampling import SamplingError
from torchope.worlds import make


def width(found):
    return found.interval[1] - found.interval[0]


def mixing(chance):
    return lambda states: np.tile([1 - chance, chance], (len(states), 1))


def one_proxy(clinic):
    return clinic.fit(clinic.frame(40, states=1).drop(columns="proxy_b"), latent_steps=20), clinic.policy


def no_proxy(clinic):
    return clinic.fit(clinic.frame(40).drop(columns=["proxy_a", "proxy_b"]), latent_steps=20), clinic.policy


def unlogged_cells(clinic):
    frame = clinic.frame(40, states=12)
    return clinic.shown(frame[(frame.state > 0) | (frame.action == 0)]), clinic.policy


def unlogged_action(clinic):
    return clinic.shown(clinic.frame(20)), pd.DataFrame({"state": range(3), "action": [0, 7, 7]})


def far_away(clinic):
    world = make("gridworld", trajectories=20)
    logs = world.simulate(0)
    return torchope.fit(logs, latent=world.oracle(logs), ratio="kernel"), world.target(
        world.default_policies[0], logs
    )


def ageing(clinic):
    frame = clinic.frame(150, 6, states=None).drop(columns="next_state")
    frame["state_age"] = frame.step + frame.trajectory / 50
    return clinic.shown(frame.assign(reward=frame.reward + 0.2 * frame.state_age)), clinic.policy


@pytest.mark.parametrize(
    ("doubtful", "code"),
    [
        (one_proxy, "identification"),
        (no_proxy, "identification"),
        (unlogged_cells, "overlap"),
        (unlogged_action, "overlap"),
        (far_away, "overlap"),
        (ageing, "horizon"),
    ],
)
def test_a_policy_less_itself_is_exactly_nothing(clinic, codes, doubtful, code):
    model, policy = doubtful(clinic)
    comparison = model.compare([policy, policy], strength=3)
    (same,) = comparison.differences
    assert code in codes(comparison.policies[0])
    assert (same.estimate, same.interval, same.bounds.interval) == (0, (0, 0), (0, 0))


def test_two_actions_that_were_never_logged_do_not_cancel(clinic):
    policies = [pd.DataFrame({"state": range(3), "action": [0, action, action]}) for action in (7, 8)]
    (difference,) = clinic.shown(clinic.frame(20)).compare(policies).differences
    assert difference.interval == (None, None)


def test_the_bias_of_unlogged_cells_is_shared_by_policies_that_visit_them_alike(clinic):
    model, _ = unlogged_cells(clinic)
    comparison = model.compare([mixing(0.8), mixing(0.78), mixing(0.0)])
    near, far, _ = comparison.differences
    assert width(near) < width(comparison.policies[0]) / 10 and width(far) > width(comparison.policies[0]) / 2


def test_a_cell_with_no_rows_errs_by_the_spread_of_the_others():
    """Each cell's reward is a standard normal draw, with no noise. The policy's action is unlogged in 12."""
    effects = np.random.default_rng(0).normal(size=(60, 16))
    state, action = np.repeat(np.arange(60), 160), np.tile(np.arange(16), 600)
    errors = []
    for logged in (action, np.where((state < 12) & (action == 1), 0, action)):
        table = {"trajectory": np.arange(9600), "state": state, "action": logged, "terminal": 0 * state + 1}
        model = torchope.fit(table | {"reward": effects[state, logged]}, latent="none", ratio="kernel")
        errors.append(model.evaluate(np.eye(16)[[1] * 60]).to_dict()["standard_error"])
    assert np.sqrt(errors[1] ** 2 - errors[0] ** 2) == pytest.approx(12**0.5 / 60, rel=0.2)


def test_the_error_of_the_features_is_paired(clinic):
    model = clinic.shown(clinic.frame(15, states=None))
    comparison = model.compare([mixing(0.9), mixing(0.89)])
    assert width(comparison.differences[0]) < width(comparison.policies[0]) / 15


def test_bounds_on_bias_add_unless_they_are_of_one_error():
    def value(name, loadings):
        bound = BiasBound(torch.tensor(loadings).double(), down=1, up=2)
        return Inference(0.0, SamplingError(torch.zeros(2).double()), {name: bound})

    assert value("a", [1, 0]).interval() == [-1, 2]
    assert (value("a", [1, 0]) - value("b", [1, 0])).interval() == [-3, 3]
    assert (value("a", [3, 1]) - value("a", [1, 1])).interval() == [-2, 4]


def test_the_interval_holds_every_answer_of_the_identified_set():
    sure = SamplingError(torch.zeros(2).double())
    first = Inference(0.0, sure).spanning({"other": Inference(5.0, sure)})
    second = Inference(1.0, sure).spanning({"other": Inference(5.5, sure)})
    assert first.interval() == [0, 5] and (first - second).interval() == [-1, -0.5]
    assert (first - Inference(1.0, sure)).interval() == [-1, 4]
