"""A trajectory of weight w counts as w copies, and as one draw."""

import numpy as np
import pandas as pd
import pytest

from torchope import Logs, fit
from torchope.estimators.bounds.worst import shifts
from torchope.model.bounding import policy_residuals
from torchope.policies import resolve


def weighed(frame):
    """Weights that follow the outcomes and the start, and the same logs with copies in their place."""
    by = frame.groupby("trajectory")
    rich, high = by.reward.transform("mean") > frame.reward.mean(), by.state.transform("first") > 0
    frame = frame.assign(weight=1 + 3 * rich + 2 * high)
    copies = [frame[frame.weight > copy].assign(copy=copy) for copy in range(6)]
    copied = pd.concat(copies).assign(trajectory=lambda own: own.trajectory * 6 + own["copy"])
    return frame, copied


def read(frame):
    return Logs.read(frame, columns={"weight": "weight"})


def shown(frame):
    return frame.assign(posterior_0=1.0 - frame.u, posterior_1=1.0 * frame.u)


def by_state(states):
    return np.where(states[:, :1] > 0, [0.8, 0.2], [0.3, 0.7])


def figures(result):
    return {name: own.value for name, own in result.estimates.items()} | {"estimate": result.estimate}


@pytest.fixture(autouse=True)
def same_verdicts(monkeypatch):
    """Copies pass for further draws, and so would sway the tests that choose a model."""
    monkeypatch.setattr("torchope.latent.known.LEVEL", 2)
    monkeypatch.setattr("torchope.model.fitting.find_clock", lambda *_: None)
    monkeypatch.setattr("torchope.model.fitting.find_history", lambda *_, **__: ())


@pytest.fixture(scope="module")
def frame(clinic):
    own = clinic.frame(400, 5, ending=0.2)
    return own.assign(reward=own.reward + own.state)


@pytest.mark.parametrize("objective", ["average", "episode", "discounted"])
def test_weights_count_as_copies_in_every_estimate(frame, objective):
    frame, copied = weighed(shown(frame))
    settings = {"latent": "given", "ratio": "kernel", "objective": objective}
    settings |= {"weights": "simplex"} if objective == "episode" else {}
    found, wanted, plain = (
        fit(logs, **settings).compare([by_state]) for logs in (read(frame), copied, frame)
    )
    scale = abs(wanted.policies[0].estimate - plain.policies[0].estimate)
    assert scale > 0.08
    assert figures(found.policies[0]) == pytest.approx(figures(wanted.policies[0]), abs=0.03 * scale)
    for name in ("estimate", "mean_reward"):
        assert found.to_dict()["logging"][name] == pytest.approx(wanted.to_dict()["logging"][name], abs=0.01)


@pytest.mark.parametrize(("states", "ratio"), [(None, "kernel"), (3, "game")])
def test_weights_on_measurements_and_in_the_game(clinic, states, ratio):
    own = clinic.frame(300, 5, states=states, ending=0.2)
    frame, copied = weighed(shown(own.assign(reward=own.reward + own.state)))
    settings = {"latent": "given", "objective": "discounted", "gamma": 0.7}
    found = fit(read(frame), ratio=ratio, ratio_steps=150, **settings).evaluate(by_state)
    wanted, plain = (fit(logs, ratio="kernel", **settings).evaluate(by_state) for logs in (copied, frame))
    scale = abs(wanted.estimate - plain.estimate)
    assert found.estimate == pytest.approx(wanted.estimate, abs=0.1 * scale)
    assert found.estimates["balanced"].value == pytest.approx(
        wanted.estimates["balanced"].value, abs=0.3 * scale
    )


@pytest.mark.parametrize("lasts", [False, True])
def test_the_latent_model_learns_the_population(clinic, lasts, inside):
    frame, copied = weighed(clinic.frame(300, 6, sticky=0.7 * lasts))
    form = {"levels": 2, "kind": "discrete", "lasts": lasts, "objective": "discounted", "gamma": 0.5}
    links = ("follows_state", "follows_action", "proxies_read_state", "proxies_sway", "proxies_share_errors")
    form |= dict.fromkeys((*links, "reward_follows_move"), False)
    found, wanted = (clinic.fit(logs, **form) for logs in (read(frame), copied))
    share = np.average(frame.u, weights=frame.weight)
    assert abs(share - frame.u.mean()) > 0.04
    assert float(inside.fitted(found).posterior.prior.min()) == pytest.approx(share, abs=0.015)
    value, plain = (
        wanted.evaluate(clinic.policy).estimate,
        clinic.shown(frame, **form).evaluate(clinic.policy).estimate,
    )
    assert abs(found.evaluate(clinic.policy).estimate - value) < 0.3 * abs(plain - value)


def test_the_scale_of_the_weights_changes_nothing(frame):
    frame = weighed(shown(frame))[0]
    one, other = (
        fit(read(frame.assign(weight=frame.weight * scale)), latent="given", ratio="kernel").evaluate(
            by_state
        )
        for scale in (1e-3, 1e6)
    )
    assert (one.estimate, *one.interval) == pytest.approx((other.estimate, *other.interval))


def test_a_trajectory_is_one_draw():
    """With one state and action the estimate is a weighted mean, whose standard error is known."""
    random = np.random.default_rng(0)
    reward = random.normal(size=500)
    weight = np.where(reward > 0, 5.0, 1.0)
    table = {"trajectory": np.arange(500), "state": 0, "action": 0, "reward": reward, "terminal": 1}
    logs = read(pd.DataFrame(table).assign(weight=weight))
    result = fit(logs, latent="none", ratio="kernel").evaluate([[1.0]])
    mean = np.average(reward, weights=weight)
    assert result.estimate == pytest.approx(mean)
    error = np.linalg.norm(weight * (reward - mean)) / weight.sum()
    assert result.to_dict()["standard_error"] == pytest.approx(error, rel=0.01)


def test_the_bounds_are_the_populations(frame, inside):
    frame, copied = weighed(frame.assign(reward=frame.reward * (1 + 3 * (frame.trajectory % 2))))

    def reach(logs):
        fitted = inside.fitted(fit(logs, latent="none", objective="episode"))
        target = resolve(by_state, inside.rows(fitted.logs), None)
        found = policy_residuals(fitted, fitted.settings, target, blind=False)
        return shifts(found, [2.0]).plain.flatten().numpy()

    found, wanted, plain = map(reach, (read(frame), copied, frame))
    assert (abs(found - wanted) < 0.2 * abs(plain - wanted).max()).all()
