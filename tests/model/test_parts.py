"""Curves and groups."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import ndtri

import torchope
from torchope.inference.curves import Curve, knots_of
from torchope.inference.interval import BiasBound, Inference
from torchope.inference.sampling import SamplingError
from torchope.studies.benchmarks.cohorts import Cohort


def over(model, policy, steps, **settings):
    return model.evaluate(policy, objective="horizon", horizon=steps, **settings)


def always(action):
    return lambda states: np.full(len(states), action)


@pytest.fixture(scope="module")
def study(clinic):
    model = clinic.fit(Cohort(people=1_500, confounded=True, sexes=True).logs(0), levels=2)
    policies = {"treat": always(1), "wait": always(0)}
    return model, model.compare(policies, objective="horizon", horizon=4, by="woman", prefer="lower")


def test_each_point_of_a_short_curve_is_that_horizons_own_answer(study):
    model, comparison = study
    shorter = model.compare([always(1), always(0)], objective="horizon", horizon=2)
    found = comparison.to_dict()
    for entry, answer in (
        (found["policies"][0], shorter.policies[0]),
        (found["differences"][0], shorter.differences[0]),
    ):
        point, last = entry["curve"][1], entry["curve"][-1]
        # The bridge's slight share, and the terms that a part borrows, are all that differ.
        slack = np.ptp(answer.interval) / 25
        assert [point["estimate"], *point["interval"]] == pytest.approx(
            [answer.estimate, *answer.interval], abs=slack
        )
        assert (last["step"], last["estimate"], last["interval"]) == (4, entry["estimate"], entry["interval"])
        assert point["band"][0] < point["interval"][0] < point["interval"][1] < point["band"][1]


def switching(states: pd.DataFrame):
    chance = np.where(states["step"] < 9, 0.8, 0.2)
    return np.stack([1 - chance, chance], 1)


@pytest.mark.parametrize(("states", "stepping"), [(3, False), (3, True), (None, False)])
def test_a_long_curve_agrees_with_each_horizon_between_its_knots(clinic, states, stepping):
    model = clinic.shown(clinic.frame(80, 26, states=states, ending=0.03))
    policy = switching if stepping else clinic.policy
    curve = over(model, policy, 26).to_dict()["curve"]
    assert [point["step"] for point in curve] == list(range(1, 27)) and 9 not in knots_of(26)
    exact = over(model, policy, 9)
    assert curve[8]["estimate"] == pytest.approx(exact.estimate, abs=np.ptp(exact.interval) / 20)
    assert 0.95 < np.ptp(curve[8]["interval"]) / np.ptp(exact.interval) < 1.25


def curve_of(errors, centres, rising=False):
    """`errors` are the clusters' influences at each step."""
    knots = [
        Inference(centres[step - 1], SamplingError(torch.tensor(errors[step - 1])))
        for step in knots_of(len(centres))
    ]
    spread = np.diff((errors**2).sum(1), prepend=0).clip(0)
    return Curve.through(knots, np.stack([np.diff(centres, prepend=0), 0 * spread, spread], 1), rising)


def test_a_band_is_as_wide_as_the_steps_correlation_needs():
    random = np.random.default_rng(0)
    noise = random.normal(size=(64, 4_000)) / 4_000**0.5

    def critical(errors):
        band = curve_of(errors, np.zeros(len(errors))).band()
        return band[-1, 1] / np.linalg.norm(errors[-1])

    assert critical(noise[[0] * 8]) == pytest.approx(1.96, abs=0.04)
    assert critical(noise[:8]) == pytest.approx(ndtri((1 + 0.95 ** (1 / 8)) / 2), abs=0.04)
    walks = random.normal(size=(10_000, 64)).cumsum(1)
    band = curve_of(noise.cumsum(0), np.zeros(64)).band()
    assert 0.94 < (abs(walks) <= band[:, 1]).all(1).mean() < 0.975


def test_a_curve_of_rewards_that_are_never_negative_never_falls():
    errors, centres = np.random.default_rng(0).normal(0, 0.01, (3, 100)), np.array([0.1, 0.3, 0.29])
    assert list(curve_of(errors, centres, rising=True).estimates) == [0.1, 0.29, 0.29]
    assert list(curve_of(errors, centres).estimates) == list(centres)


def test_an_unbounded_knot_leaves_the_steps_beside_it_unbounded():
    curve = curve_of(np.random.default_rng(0).normal(size=(20, 100)), np.arange(20.0))
    curve.knots[-1] = curve.knots[-1].allowing({"overlap": BiasBound(up=np.inf)})
    assert np.isfinite(curve.band()).T.tolist() == [[True] * 20, [True] * 10 + [False] * 10]


def test_where_the_intervals_are_bounds_so_are_the_curves_and_groups(clinic):
    model = clinic.fit(clinic.frame(40, 6).drop(columns=["proxy_a", "proxy_b"]), latent_steps=20)
    first, entry = over(model, clinic.policy, 1), over(model, clinic.policy, 2, by="state").to_dict()
    assert first.interval == first.bounds.interval
    assert entry["curve"][0]["interval"] == pytest.approx(first.interval)
    assert all(np.ptp(group["interval"]) > 0.8 * np.ptp(entry["interval"]) for group in entry["groups"])


def test_the_report_and_the_frames_hold_curves_and_groups(study, tmp_path):
    study[1].save(tmp_path)
    report, stored = (
        (tmp_path / "report.html").read_text(encoding="utf-8"),
        torchope.Comparison.read(tmp_path),
    )
    assert report.count("<polyline") == 6 and "woman at the start" in report
    assert "up to step" in repr(stored) and "groups differ" in stored._repr_html_()
    curves, groups = stored.to_frame("curves"), stored.to_frame("groups").set_index(["policy", "minus"])
    assert len(curves) == 6 * 4 and (curves.band_low < curves.low).all()
    # Half of the starts are women.
    assert groups.loc["treat"].loc["wait"].estimate.mean() == pytest.approx(
        stored.differences[0].estimate, abs=1e-3
    )


def with_sexes(clinic, effect, **shape):
    frame = clinic.frame(200, 10, seed=1, **shape).drop(columns="next_state")
    sex = frame.trajectory % 2
    return frame.assign(
        state_sex=np.array(["man", "woman"])[sex], reward=frame.reward + effect * sex * frame.action
    )


@pytest.mark.parametrize(
    ("states", "settings", "steps"),
    [
        (3, {}, 1),
        (3, {"objective": "horizon", "horizon": 2}, 2),
        (None, {"objective": "discounted", "gamma": 0.5}, 2),
    ],
)
@pytest.mark.parametrize("effect", [0, 2])
def test_each_group_has_its_own_value_and_gain(clinic, states, settings, steps, effect):
    model = clinic.shown(with_sexes(clinic, effect, states=states))
    found = model.compare([clinic.policy, always(0)], by="sex", **settings).to_dict()
    man, woman = found["policies"][0]["groups"]
    for group, name, truth in ((man, "man", -0.2), (woman, "woman", 0.8 * effect - 0.2)):
        assert group["name"] == name and np.ptp(group["interval"]) < 0.4 * steps
        assert group["estimate"] == pytest.approx(steps * truth, abs=0.75 * np.ptp(group["interval"]))
    assert found["differences"][0]["groups_differ"] is bool(effect)
    assert "groups" not in [warning["code"] for warning in found["policies"][0]["warnings"]]


def test_a_measurement_is_cut_at_its_quartiles_and_a_thin_group_warns(clinic):
    frame = clinic.frame(210, 3).drop(columns="next_state")
    age = (frame.trajectory + 0.5).mask(frame.trajectory >= 200)
    result = over(clinic.shown(frame.assign(state_age=age)), clinic.policy, 1, by="state_age")
    names = ["up to 49.5", "over 49.5, up to 99.5", "over 99.5, up to 149.5", "over 149.5", "missing"]
    assert [group["name"] for group in result.to_dict()["groups"]] == names
    assert any(
        "'missing' is doubtful. It holds only 10 trajectories" in str(doubt) for doubt in result.warnings
    )


def test_a_wrong_by_is_refused_before_any_fit(clinic):
    frame = clinic.frame(40, 3, states=None)
    for wrong, words in (("u", "no state column. Choose from: state"), (["state"], "one state column")):
        with pytest.raises(torchope.TorchopeError, match=words):
            torchope.fit(frame, by=wrong, objective="discounted")
    with pytest.raises(torchope.TorchopeError, match="Use objective=horizon"):
        torchope.fit(frame, by="state")
    many = frame.drop(columns="next_state").assign(state=frame.trajectory)
    with pytest.raises(torchope.TorchopeError, match=r"40 categories.*env.measurements=state"):
        torchope.fit(many, by="state")


def test_weighting_balances_the_proxies_only_if_it_allows_for_the_confounder(clinic, tmp_path):
    frame = clinic.frame(400)
    allowed, ignored = (
        model.compare([clinic.policy]) for model in (clinic.shown(frame), clinic.fit(frame, latent="none"))
    )
    gaps, left = ({row["name"]: row for row in found.to_dict()["balance"]} for found in (allowed, ignored))
    means = frame.groupby("action").proxy_a.mean()
    assert gaps["proxy_a"]["before"] == pytest.approx(np.ptp(means) / frame.proxy_a.std())
    assert gaps["the confounder"]["before"] == pytest.approx(1.2, abs=0.05)
    assert max(row["after"] for row in gaps.values()) < 0.05
    assert left["proxy_a"]["after"] > 0.8 and "the confounder" not in left
    allowed.save(tmp_path)
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("before weighting") == 4
