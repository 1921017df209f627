"""Skew, tails, ties and wild values do not bend the latent model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import torchope
from torchope.base.settings import Settings
from torchope.features.encoding import state_features
from torchope.features.transitions import transitions_of
from torchope.latent.columns.observations import read
from torchope.latent.columns.plan import make_plan
from torchope.worlds import make

ROWS = 3_000
PROXIES = ["proxy_a", "proxy_b"]


def replaced(values, rows, wild=9999.0):
    values = values.copy()
    values.iloc[rows] = wild
    return values


DISTORTIONS = {
    "log-normal": lambda values: np.exp(2 * values),
    "heavy tails": lambda values: values**3,
    "one wild row": lambda values: replaced(values, 7),
    "several wild rows": lambda values: replaced(values, [7, 8, 9], [[900.0], [5e3], [-7e4]]),
    "a code for missing": lambda values: replaced(values, slice(None, None, 50)),
    "a detection limit": lambda values: np.exp(values.clip(lower=-1)),
}


@pytest.fixture(scope="module")
def cohort():
    """The logs, and the exact posterior of each row."""
    random = np.random.default_rng(0)
    level = random.choice([-1, 1], ROWS)
    action = 1 * (random.random(ROWS) < expit(1.2 * level))
    proxies, rest = level + random.normal(size=(2, ROWS)), random.normal(-level)
    frame = pd.DataFrame({"trajectory": np.arange(ROWS) // 10, "state": 0, "next_state": 0, "action": action})
    frame = frame.assign(reward=action + rest, proxy_a=proxies[0], proxy_b=proxies[1])
    return frame, expit(2 * proxies.sum(0) - 2 * rest + 1.2 * (2 * action - 1))


def planned(frame):
    data = transitions_of(torchope.Logs.read(frame))
    features = state_features(data)
    return make_plan(data, features, Settings()), data, features


@pytest.mark.parametrize("name", DISTORTIONS)
def test_distorted_proxies_give_the_exact_posterior_and_value(cohort, name, inside):
    frame, exact = cohort
    model = torchope.fit(frame.assign(**DISTORTIONS[name](frame[PROXIES])), ratio="kernel", latent_steps=150)
    assert np.abs(inside.fitted(model).posterior.full.numpy() - exact[:, None]).mean(0).min() < 0.02
    result = model.evaluate([[0.0, 1.0]])
    assert result.estimate == pytest.approx(1, abs=0.12) and not result.warnings


def test_skewed_proxies_that_share_errors_give_what_their_logarithms_do(inside):
    world = make("clinic", trajectories=100, measured=True, shared_error=0.4, proxies=3)
    logs = world.simulate(0)
    skewed = torchope.Logs(
        replace(inside.rows(logs), proxies=np.exp(inside.rows(logs).proxies)), logs._notes, "clinic"
    )
    plain, banded = (
        torchope.fit(given, ratio="kernel", proxies_sway=False).evaluate(world.target("treat", given))
        for given in (logs, skewed)
    )
    assert banded.estimate == pytest.approx(plain.estimate, abs=0.02)


def test_normal_proxies_stay_measurements_even_if_rounded(cohort):
    frame = cohort[0]
    plan = planned(frame.assign(proxy_b=frame.proxy_b.round(1)))[0]
    assert [(bool(proxy.trend), proxy.lowest) for proxy in plan.proxies] == [(True, None)] * 2


def test_a_floor_has_a_band_to_itself_and_a_code_is_missing(cohort):
    values = replaced(cohort[0].proxy_a.clip(lower=-1), slice(None, None, 50))
    plan, data, features = planned(cohort[0].assign(proxy_a=values))
    band = read(plan.proxies[0], data, features)[0].numpy()
    assert ((band == 0) == (values == -1)).all() and ((band == -1) == (values == 9999)).all()
    assert (np.diff(band[band >= 0][values[band >= 0].argsort()]) >= 0).all()


def test_a_rare_level_that_lies_far_out_is_not_taken_for_a_code(cohort):
    rare = np.arange(ROWS) % 40 == 0
    plan, data, features = planned(cohort[0].assign(proxy_a=cohort[0].proxy_a + 1_000 * rare))
    assert (read(plan.proxies[0], data, features)[0][rare] == plan.proxies[0].choices - 1).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_proxy_and_its_logarithm_count_once(cohort, sign):
    assert len(planned(cohort[0].assign(proxy_b=np.exp(sign * cohort[0].proxy_a)))[0].proxies) == 1


def test_a_wild_state_does_not_squeeze_the_others(clinic):
    frame = clinic.frame(150, states=None).drop(columns="next_state")
    plans, spreads = [], []
    for state in (frame.state, replaced(frame.state, 7)):
        plan, data, features = planned(frame.assign(state=state))
        plans.append(plan)
        spreads.append(float(features.points[data.state[20:]].std()))
    assert spreads[1] == pytest.approx(spreads[0], rel=0.01)
    assert abs(plans[1].next_state[0].scale) == pytest.approx(abs(plans[0].next_state[0].scale), rel=0.1)
