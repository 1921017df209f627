"""Logged propensities in place of a model of the confounder."""

import numpy as np
import pytest

from torchope import Logs, fit, load
from torchope.logs.storage import to_frame
from torchope.worlds import make
from torchope.worlds.world import generator


def read(frame):
    return Logs.read(frame, columns={"propensity": "propensity", "proxy": []})


def logged(frame):
    """The chances of the `clinic` fixture's logger."""
    return read(frame.assign(propensity=np.where(frame.action == frame.u, 0.8, 0.2)))


@pytest.mark.parametrize("objective", ["average", "episode", "discounted"])
def test_the_ward_with_no_proxy(objective, codes, tmp_path):
    world = make("ward", trajectories=2000, horizon=30, discharge=0.1)
    logs, path = world.simulate(0), world._walk(generator(0))[0]
    chance = world.tables.behaviour[path.state, path.level, path.action]
    fit(read(to_frame(logs).assign(propensity=chance)), ratio="kernel").save(tmp_path / "model.ckpt")
    target = world.target("treat", logs, objective, 0.9)
    result = load(tmp_path / "model.ckpt").evaluate(target, objective=objective, gamma=0.9)
    error = result.to_dict()["standard_error"]
    assert result.identification == "propensity" and not codes(result)
    assert abs(result.estimate - target.truth) < 3 * error
    assert abs(result.estimates["balanced"].value - target.truth) < 4 * error
    assert abs(result.estimates["unadjusted"].value - target.truth) > 8 * error


@pytest.mark.parametrize(("states", "ratio"), [(None, "kernel"), (3, "game")])
def test_measurements_and_the_game(clinic, codes, states, ratio):
    result = fit(logged(clinic.frame(300, states=states)), ratio=ratio, ratio_steps=200).evaluate(
        clinic.policy
    )
    assert result.estimate == pytest.approx(clinic.truth, abs=0.06) and not codes(result)
    assert result.estimates["unadjusted"].value < clinic.truth - 0.25


@pytest.mark.parametrize("states", [3, None])
def test_something_that_lasts_warns(clinic, codes, states):
    model = fit(logged(clinic.frame(300, states=states, sticky=0.5)), ratio="kernel")
    assert "persistence" in codes(model.evaluate(clinic.policy))


def test_a_state_that_is_not_markov_warns(clinic, codes):
    frame = clinic.frame(300)
    frame["reward"] += frame.groupby("trajectory").state.shift(fill_value=1)
    assert "misfit" in codes(fit(logged(frame), ratio="kernel", history="none").evaluate(clinic.policy))
    assert not codes(fit(logged(frame), ratio="kernel").evaluate(clinic.policy))


def test_an_action_that_sometimes_had_no_chance_warns(clinic, codes):
    frame = clinic.frame(1000)
    sure = (frame.u == 0) & (np.random.default_rng(0).random(len(frame)) < 0.4)
    frame["reward"] -= frame.action * sure
    frame["action"] *= ~sure
    chance = np.where(sure, 1, np.where(frame.action == frame.u, 0.8, 0.2))
    result = fit(read(frame.assign(propensity=chance)), ratio="kernel").evaluate(clinic.policy)
    assert "overlap" in codes(result) and result.interval[0] < clinic.truth < result.interval[1]
