"""Rare and heavy-tailed rewards: Wilson's interval as a special case, limits, and the warning."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchope
from torchope.inference.limits import Limits
from torchope.inference.tails import tail_index

EVEN, FIRST = [[0.5, 0.5]], [[1.0, 0.0]]


def bandit(reward, **columns):
    """One state, and two actions in turn."""
    rows = np.arange(len(reward))
    logs = {
        "trajectory": rows,
        "state": 0 * rows,
        "action": rows % 2,
        "reward": reward,
        "next_state": 0 * rows,
    }
    return torchope.fit(logs | columns, latent="none", ratio="kernel")


@pytest.mark.parametrize("events", [0, 2, 10, 200])
def test_a_rate_reaches_as_high_as_wilsons_interval(events):
    result = bandit(1.0 * (np.arange(4000) < events)).evaluate(EVEN)
    wilson = stats.binomtest(events, 4000).proportion_ci(method="wilson")
    assert 0.99 * wilson.high < result.interval[1] < 1.3 * wilson.high
    assert 0 <= result.interval[0] <= wilson.low


def test_a_rare_failure_mirrors_a_rare_success():
    reward = 1.0 * (np.arange(2000) < 6)
    success, failure = bandit(reward).evaluate(EVEN), bandit(1 - reward).evaluate(EVEN)
    assert failure.interval == pytest.approx([1 - end for end in reversed(success.interval)])


def test_no_event_under_the_targets_actions_warns_and_leaves_room(codes):
    rows = np.arange(4000)
    model = bandit(7.0 * (rows % 100 == 1))
    never, even = model.compare([FIRST, EVEN]).policies
    assert never.interval[0] == 0 and 7 * 3 / 2000 < never.interval[1] < 7 * 5 / 2000
    assert codes(never) == {"rewards"} and not even.warnings


def test_a_few_huge_orders_warn_and_stretch_the_interval_upward(codes):
    random = np.random.default_rng(0)
    heavy, normal = (
        bandit(own).evaluate(EVEN) for own in (random.pareto(1.3, 3000), random.normal(size=3000))
    )
    (low, high), (normal_low, normal_high) = heavy.interval, normal.interval
    assert codes(heavy) == {"rewards"} and high - heavy.estimate > 1.3 * (heavy.estimate - low)
    assert not normal.warnings and normal_high - normal.estimate == pytest.approx(
        normal.estimate - normal_low, rel=0.01
    )


def test_a_fixed_cost_a_step_is_no_rare_reward():
    model = bandit(-np.ones(2000), terminal=np.arange(2000) % 5 == 0)
    assert not model.evaluate(EVEN, objective="episode").warnings


def test_hills_estimate_finds_a_power_law():
    ranks = torch.arange(1, 51).double() / 5001
    assert tail_index(ranks**-0.6) == pytest.approx(0.6, abs=0.05)
    assert tail_index(1 - ranks) < 0.01


def test_an_estimate_beyond_a_limit_becomes_the_mean_of_what_is_possible():
    limits = Limits((0.0, 1.0))
    inside = stats.truncnorm.mean(2, np.inf, -0.02, 0.01)
    assert limits.estimate(-0.02, 0.01) == pytest.approx(inside)
    assert limits.estimate(1.02, 0.01) == pytest.approx(1 - inside)
    assert limits.estimate(0.3, 0.5) == 0.3 and 0 <= limits.estimate(-1e9, 1e-9) < 1e-6


@pytest.mark.parametrize(
    ("objective", "at_ends", "highest"),
    [("average", False, 1), ("episode", True, 1), ("episode", False, None), ("discounted", False, 10)],
)
def test_bounds_stop_at_what_yes_or_no_rewards_allow(objective, at_ends, highest):
    rows = np.arange(600)
    model = bandit(1.0 * (rows % (6 if at_ends else 5) == 0), terminal=rows % 3 == 0)
    low, high = model.evaluate(EVEN, objective=objective, gamma=0.9, strength=1e5).bounds.interval
    assert low == 0 and (high == pytest.approx(highest) if highest else high > 10)
