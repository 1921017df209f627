"""The estimate where the confounder follows the state or lasts, with the confounder shown."""

import numpy as np
import pytest

import torchope
from torchope.worlds import make

MOVING = {"lasts": 0.7, "follows_state": 1, "follows_dose": 1}


def shown(keys, **settings):
    world = make("clinic", trajectories=300, horizon=50, **keys)
    logs = world.simulate(0)
    model = torchope.fit(logs, **{"latent": world.oracle(logs), "ratio": "kernel"} | settings)
    objective, gamma = settings.get("objective", "average"), settings.get("gamma", 0.99)
    target = world.target(world.default_policies[1], logs, objective, gamma)
    return model.evaluate(target)


def assert_covered(result):
    reach = 0.75 * (result.interval[1] - result.interval[0])
    assert (
        abs(result.estimate - result.truth) < reach < abs(result.estimates["unadjusted"].value - result.truth)
    )


@pytest.mark.parametrize("keys", [{"follows_state": 1}, MOVING, {"trait": True}, {"sways": 1}])
@pytest.mark.parametrize(
    "settings", [{}, {"objective": "discounted", "gamma": 0.9}, {"objective": "episode"}]
)
def test_every_objective(keys, settings):
    assert_covered(shown(keys | {"discharge": 0.2 * (settings.get("objective") == "episode")}, **settings))


@pytest.mark.parametrize("keys", [MOVING, {"trait": True}])
@pytest.mark.parametrize("settings", [{"ratio": "game", "ratio_steps": 100}, {"moment": "stationary"}])
def test_every_ratio_path(keys, settings):
    assert_covered(shown(keys, **settings))


@pytest.mark.parametrize("kept", [0.8, 1.0])
def test_measured_states(clinic, kept):
    """Acting always earns 1 − 2U, so a trait's long run is that of the trajectories' own levels."""
    frame = clinic.frame(300, 15, states=None, sticky=kept)
    model = clinic.fit(
        frame, lasts="trait" if kept == 1 else True, follows_state=False, levels=2, latent_steps=150
    )
    result = model.evaluate(lambda states: np.ones(len(states), int))
    truth = 1 - 2 * frame.u.mean()
    reach = (result.interval[1] - result.interval[0]) / 2
    assert abs(result.estimate - truth) < reach < abs(result.estimates["unadjusted"].value - truth) / 2
