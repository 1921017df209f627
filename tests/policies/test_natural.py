"""Policies that read the action that the logging policy would have taken."""

import numpy as np
import pandas as pd
import pytest

import torchope
from torchope import TorchopeError


def as_logged(states: pd.DataFrame, natural):
    return natural


def contrary(states: pd.DataFrame, natural):
    return 1 - natural


def interplay(clinic, **keys):
    """Action 1 earns 2U − 1, so only a policy that follows U gains from it."""
    frame = clinic.frame(**keys)
    return frame.assign(reward=frame.reward + 2 * frame.u + frame.action * (2 * frame.u - 2))


def test_doing_as_staff_did_is_worth_what_they_earned(clinic):
    frame = clinic.frame(200, 6, ending=1.0)
    result = clinic.shown(frame, objective="episode").evaluate(as_logged)
    assert result.estimate == pytest.approx(frame.reward.mean(), abs=0.005)
    assert result.to_dict()["standard_error"] == pytest.approx(frame.reward.sem(), rel=0.03)


@pytest.mark.parametrize("states", [3, None])
@pytest.mark.parametrize(("settings", "steps"), [({}, 1), ({"objective": "horizon", "horizon": 3}, 3)])
def test_the_natural_action_carries_the_confounder(clinic, states, settings, steps):
    model = clinic.shown(interplay(clinic, states=states), **settings)
    found = model.compare([as_logged, contrary, lambda states: clinic.policy(states, 0.5)]).policies
    for result, truth in zip(found, (0.3, -0.3, 0.0), strict=True):
        assert result.estimate == pytest.approx(steps * truth, abs=3 * result.to_dict()["standard_error"])
        assert result.interval[1] - result.interval[0] < 0.2 * steps and not result.warnings


def test_it_works_with_a_learned_confounder_and_may_read_the_step(clinic):
    def turning(states: pd.DataFrame, natural):
        return np.where(states["step"] < 2, natural, 1 - natural)

    model = clinic.fit(interplay(clinic), objective="horizon", horizon=3)
    result = model.evaluate(turning)
    assert result.interval[0] < 0.3 < result.interval[1] < 0.5


def test_a_parameter_with_a_default_gets_nothing(model):
    def released(states: pd.DataFrame, natural=1):
        return np.full(len(states), natural)

    assert model.evaluate(released).estimate == model.evaluate([1, 1]).estimate


def test_what_cannot_serve_it_says_so(model):
    with pytest.raises(TorchopeError, match="can only be evaluated on logs"):
        model.improve(start=as_logged)


def test_a_dose_that_is_less_than_staff_gave():
    """The reward is the dose, less what the confounder takes."""
    random, rows = np.random.default_rng(0), 3_000
    state, hidden = random.normal(size=rows), random.integers(2, size=rows)
    dose = 10 + state + 2 * hidden + 1.5 * random.normal(size=rows)
    table = pd.DataFrame(
        {"state": state, "action": dose, "reward": dose - 4 * hidden + random.normal(size=rows)}
    )
    table = table.assign(
        trajectory=range(rows), terminal=1, posterior_0=1.0 - hidden, posterior_1=1.0 * hidden
    )
    model = torchope.fit(table, latent="given", objective="episode", ratio="kernel")

    def less(states: pd.DataFrame, natural):
        return 0.95 * natural

    gain = model.compare([less, as_logged]).differences[0]
    assert gain.estimate == pytest.approx(-0.05 * dose.mean(), abs=0.05) and gain.interval[1] < -0.4


def test_staff_with_habits_raise_a_warning(clinic, codes):
    frame = clinic.frame()
    habit = frame.assign(action=frame.action.where(frame.step % 2 == 0).ffill().astype(int))
    model = clinic.fit(habit.drop(columns=["proxy_a", "proxy_b"]), latent="none", history="none")
    assert "policy" in codes(model.evaluate(contrary)) - codes(model.evaluate(clinic.policy))
