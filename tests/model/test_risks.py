"""Rewards of which less is better, ratios, and results as data frames."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import t as student

import torchope
from torchope.inference.interval import BiasBound, Inference
from torchope.inference.ratios import ratio
from torchope.inference.sampling import SamplingError


@pytest.fixture(scope="module")
def costly(clinic):
    """Acting costs 1 more."""
    frame = clinic.frame()
    return clinic.shown(frame.assign(reward=frame.reward + 5))


@pytest.fixture(scope="module")
def policies(clinic):
    return {"often": clinic.policy, "seldom": lambda states: clinic.policy(states, 0.2)}


def test_prefer_lower_reverses_the_ranking_and_its_words_and_no_figure(costly, policies, tmp_path):
    higher, lower = (costly.compare(policies, prefer=way) for way in ("higher", "lower"))
    assert higher.differences == lower.differences
    assert list(higher.to_frame().ruled_out) == [False, True] == list(~lower.to_frame().ruled_out)
    assert "often is better" in repr(higher) and "often is better" not in repr(lower)
    assert "seldom is better" in repr(lower) and "lower is better" in repr(lower.policies[0])
    lower.save(tmp_path)
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "(lower is better)" in report and "seldom is better than often by 0." in report


def test_improving_a_cost_is_improving_its_negative(costly, clinic):
    frame = clinic.frame()
    lowered = costly.improve(prefer="lower")
    raised = clinic.shown(frame.assign(reward=-frame.reward - 5)).improve()
    assert lowered.gain_shown and raised.gain_shown
    assert list(lowered.policy.probability) == pytest.approx(list(raised.policy.probability), abs=1e-6)
    assert lowered.result.estimate == pytest.approx(-raised.result.estimate)
    assert all(place["gain"] < 0 for place in lowered.result.to_dict()["improvement"]["departures"])
    assert "does worse" not in repr(lowered)


def mean_of(values):
    return Inference(values.mean(), SamplingError(torch.tensor(values - values.mean()) / len(values)))


def test_a_ratios_interval_is_fiellers():
    random = np.random.default_rng(0)
    shared, first, second = random.uniform(size=(3, 200))
    first, second = shared + 2 * first, shared + second
    (a, c), (_, b) = student.ppf(0.975, 199) ** 2 * np.cov(first, second) / 200
    x, y = first.mean(), second.mean()
    estimate, interval = ratio(mean_of(first), mean_of(second))
    assert estimate == pytest.approx(x / y)
    assert interval == pytest.approx(sorted(np.roots([y * y - b, 2 * (c - x * y), x * x - a])), rel=1e-5)


def test_a_ratio_is_unbounded_if_the_second_may_be_zero():
    sure = mean_of(np.random.default_rng(0).uniform(size=200))
    unsure = sure.allowing({"bias": BiasBound(down=1.0, up=1.0)})
    (low, high), inverse = ratio(sure, unsure)[1], ratio(unsure, sure)[1]
    assert 0 < low < 1 and high == math.inf and inverse == [0, pytest.approx(1 / low)]
    assert ratio(sure, sure.allowing({"bias": BiasBound(up=math.inf)}))[1][0] == 0
    assert ratio(sure, sure)[1] == pytest.approx([1, 1])
    assert ratio(sure, mean_of(np.zeros(200))) is None


def test_ratios_are_given_only_for_rewards_that_are_never_negative(costly, policies, clinic):
    comparison = costly.compare(policies)
    low, high = comparison.differences[0].ratio.interval
    assert low < 4.8 / 4.2 < high < low + 0.05 and "as a ratio" in repr(comparison)
    assert clinic.shown(clinic.frame(20)).compare(policies).differences[0].ratio is None


def test_frames_hold_the_figures_of_the_result(costly, policies):
    comparison = costly.compare(policies)
    values, gaps = comparison.to_frame().set_index("policy"), comparison.to_frame("differences")
    for result in comparison.policies:
        assert tuple(values.loc[result.name, ["estimate", "low", "high"]]) == (
            result.estimate,
            *result.interval,
        )
    assert list(gaps.second) == ["seldom", "logging policy", "logging policy"]
    assert (gaps.ratio_low[0], gaps.ratio_high[0]) == comparison.differences[0].ratio.interval
    with pytest.raises(torchope.TorchopeError, match="policies, differences"):
        comparison.to_frame("ratios")
