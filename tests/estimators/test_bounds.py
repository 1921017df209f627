"""Bounds against a search over every extreme confounder, against closed forms, and against true values."""

from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchope
from torchope.estimators.bounds import cases
from torchope.estimators.bounds.residuals import residuals_of
from torchope.estimators.bounds.steps import Steps
from torchope.estimators.bounds.worst import shifts
from torchope.estimators.objective import Objective
from torchope.model.bounding import policy_residuals
from torchope.worlds import make

TARGET = np.array([[0.3, 0.7], [0.8, 0.2]])
# For each state and action, three outcomes: the reward, the next state, whether it ends, and how many rows.
OUTCOMES = {
    (0, 0): [(0.0, 0, False, 500), (1.0, 1, False, 200), (3.0, 0, True, 100)],
    (0, 1): [(-1.0, 1, False, 100), (0.5, 0, False, 60), (0.0, 1, True, 140)],
    (1, 0): [(2.0, 1, False, 150), (2.5, 0, False, 150), (1.0, 1, True, 50)],
    (1, 1): [(0.0, 1, False, 600), (4.0, 0, False, 80), (-2.0, 0, True, 220)],
}


def tiny_logs():
    rows = [
        (*cell, *outcome[:3]) for cell, own in OUTCOMES.items() for outcome in own for _ in range(outcome[3])
    ]
    frame = pd.DataFrame(rows, columns=["state", "action", "reward", "next_state", "terminal"])
    return frame.assign(trajectory=frame.index)


def extremes(cell, strength):
    """Every corner of the outcome distributions that odds within a factor of `strength` allow."""
    counts = np.array([outcome[3] for outcome in OUTCOMES[cell]])
    others = sum(outcome[3] for outcome in OUTCOMES[cell[0], 1 - cell[1]])
    odds, chance = counts.sum() / others, counts.sum() / (counts.sum() + others)
    least, most = (
        counts / counts.sum() * chance * (1 + 1 / (odds * own)) for own in (strength, 1 / strength)
    )
    for order in permutations(range(3)):
        corner = least.copy()
        for place in order:
            corner[place] += min(most[place] - least[place], 1 - corner.sum())
        yield corner


def value_of(distributions, start, objective):
    steps, reward = np.zeros((2, 2)), np.zeros(2)
    for (state, action), chances in zip(OUTCOMES, distributions, strict=True):
        for (paid, onward, ends, _), chance in zip(OUTCOMES[state, action], chances, strict=True):
            reward[state] += TARGET[state, action] * chance * paid
            steps[state, onward] += TARGET[state, action] * chance * (not ends)
    visits = start @ np.linalg.inv(np.eye(2) - (0.8 if objective == "discounted" else 1) * steps)
    return visits @ reward / (visits.sum() if objective == "average" else 1)


def shifted(model, table, strengths, objective="average"):
    fitted = model._fitted
    table = torch.as_tensor(table).expand(len(fitted.data.states), -1)[:, None]
    found = residuals_of(fitted.data, fitted.posterior, fitted.features, table, Objective(objective, 0.8), 0)
    return shifts(found, strengths, tolerance=1e-9)


@pytest.mark.parametrize("objective", ["average", "episode", "discounted"])
def test_bounds_match_a_search_over_every_extreme_confounder(objective):
    frame, strengths = tiny_logs(), (1.5, 6.0)
    start = frame.state.value_counts(normalize=True).sort_index().to_numpy()
    plain = value_of([next(extremes(cell, 1.0)) for cell in OUTCOMES], start, objective)
    found = shifted(torchope.fit(frame, latent="none"), TARGET, strengths, objective).plain
    for strength, (down, up) in zip(strengths, found.T.tolist(), strict=True):
        corners = product(*(extremes(cell, strength) for cell in OUTCOMES))
        values = [value_of(own, start, objective) for own in corners]
        assert (down, up) == pytest.approx((plain - min(values), max(values) - plain), rel=2e-3)


@pytest.mark.parametrize("tables", [[TARGET] * 4, [TARGET, 1 - TARGET, np.eye(2), TARGET]])
def test_a_horizons_bounds_match_backward_induction_over_every_extreme_confounder(tables, inside):
    frame, schedule = tiny_logs(), [torch.as_tensor(table)[:, None] for table in tables]
    start = frame.state.value_counts(normalize=True).sort_index().to_numpy()

    def extreme(strength, choose):
        values = np.zeros(2)
        for table in reversed(tables):
            worth = {
                cell: [paid + values[onward] * (not ends) for paid, onward, ends, _ in own]
                for cell, own in OUTCOMES.items()
            }
            means = [choose(corner @ worth[cell] for corner in extremes(cell, strength)) for cell in OUTCOMES]
            values = (table * np.reshape(means, (2, 2))).sum(1)
        return start @ values

    fitted, steps = inside.fitted(torchope.fit(frame, latent="none")), Steps(schedule.__getitem__, 4)
    found = shifts(
        residuals_of(fitted.data, fitted.posterior, fitted.features, steps.target, steps, 0), [3.0]
    )
    plain = extreme(1.0, min)
    assert found.plain[:, 0].tolist() == pytest.approx(
        [plain - extreme(3.0, min), extreme(3.0, max) - plain], rel=2e-3
    )
    assert (found.margin > 0).all() and (found.margin < found.plain / 10).all()


@pytest.mark.parametrize("settings", [{}, {"objective": "horizon", "horizon": 3}])
def test_all_of_a_doses_outcomes_are_open_to_the_adversary(settings, inside):
    """Half of the doses are 0, where a category would leave only half open."""
    random, size = np.random.default_rng(0), 4000
    state, dose = random.normal(size=size), random.random(size) * random.integers(2, size=size)
    logs = {"state": state, "action": dose, "reward": state + dose + random.normal(size=size)}
    model = torchope.fit(
        logs | {"trajectory": np.arange(size) // 20}, latent="none", ratio="kernel", **settings
    )
    (target,) = inside.targets(model, [lambda states: np.zeros(len(states))])
    found = shifts(
        policy_residuals(inside.fitted(model), inside.fitted(model).settings, target, blind=False), [3.0]
    )
    # The next state's noise counts too, at every step that has a later one.
    spread = 1 + 2 * 2**0.5 if settings else 2**0.5
    exact = spread * (1 - 1 / 3) * 4 * stats.norm.pdf(stats.norm.ppf(1 / 4))
    assert found.plain.flatten().tolist() == pytest.approx([exact] * 2, rel=0.1)


@pytest.mark.parametrize("kind", ["discrete", "measured", "sparse", "thinned"])
def test_normal_noise_beside_a_known_confounder_gives_the_closed_form(kind, monkeypatch):
    """The state, the level and the action each move the reward, and none of that is the adversary's."""
    random, size = np.random.default_rng(0), 4000
    level, action = random.integers(2, size=(2, size))
    state = (
        random.normal(size=size)
        if kind == "measured"
        else random.integers(300 if kind == "sparse" else 3, size=size)
    )
    reward = 2 * np.sin(state) + 3 * level - 2 * action + random.normal(size=size)
    logs = {
        "trajectory": np.arange(size),
        "state": state,
        "action": action,
        "reward": reward,
        "terminal": level < 2,
    }
    model = torchope.fit(logs | {"posterior_0": 1 - level, "posterior_1": level}, latent="given")
    if kind == "thinned":
        monkeypatch.setattr(cases, "MOST_POOLED", 4000)
        monkeypatch.setattr(cases, "MOST_CASES", 1000)
    found = shifted(model, [0.25, 0.75], (3.0,))
    exact = 0.5 * (1 - 1 / 3) * 4 * stats.norm.pdf(stats.norm.ppf(1 / 4))
    # Chance makes the actions of a thin state uneven, and what its rows share is then a spread too.
    assert found.plain.flatten().tolist() == pytest.approx([exact] * 2, rel=0.3 if kind == "sparse" else 0.1)
    assert (found.plain + found.margin > 0.98 * exact).all()


def test_a_long_ring_of_states_matches_plain_value_iteration():
    """An adversary steers from state to state here, which states that shared a region would hide."""
    size, strength, steps = 120, 2.0, np.array([-1, 0, 1])
    state, action, step = (own.ravel() for own in np.meshgrid(range(size), range(2), np.tile(steps, 10)))
    reward = np.sin(np.arange(size) * 2 * np.pi / size) + (np.arange(size) % 7 == 0)
    logs = {"trajectory": np.arange(len(state)), "state": state, "action": action, "reward": reward[state]}
    model = torchope.fit(logs | {"next_state": (state + step) % size}, latent="none")
    values, kept = np.zeros(size), 0.5 + 0.5 / strength
    for _ in range(100):
        onward = values[(np.arange(size)[:, None] + steps) % size]
        values = reward + 0.8 * (kept * onward.mean(1) + (1 - kept) * onward.min(1))
    down = float(shifted(model, [0.5, 0.5], (strength,), "discounted").plain[0])
    assert down == pytest.approx(reward.mean() / 0.2 - values.mean(), rel=1e-4)


def test_at_strength_1_the_bounds_are_the_intervals(learned, clinic):
    policies = {"a": clinic.policy, "b": lambda states: clinic.policy(states, 0.3)}
    comparison = learned.compare(policies, strength=1)
    for own in (*comparison.policies, *comparison.differences):
        assert own.bounds.strength == 1 and own.bounds.interval == pytest.approx(own.interval)
    assert learned.evaluate(clinic.policy).bounds is None


def test_at_the_reversing_strength_a_differences_bounds_reach_zero(learned, clinic):
    policies = {"b": lambda states: clinic.policy(states, 0.3), "a": clinic.policy, "same": clinic.policy}
    clear, _, tied = learned.compare(policies).differences
    assert tied.reversing_strength == 1 and clear.reversing_strength > 1.2
    for factor, reversed_ in ((0.98, False), (1.02, True)):
        bounds = learned.compare(policies, strength=factor * clear.reversing_strength).differences[0].bounds
        assert (bounds.interval[1] > 0) == reversed_


def test_rewards_with_no_spread_cannot_be_reversed():
    action = np.arange(4000) % 2
    model = torchope.fit(
        {"state": 0 * action, "action": action, "reward": 2 + action},
        latent="none",
        ratio="kernel",
        history="none",
    )
    (difference,) = model.compare({"a": [[0.1, 0.9]], "b": [[0.9, 0.1]]}).differences
    assert difference.distinguishable and difference.reversing_strength is None


def test_at_the_true_strength_the_bounds_hold_a_truth_that_the_interval_misses():
    world = make("ward", trajectories=100, confounding=0.4)
    chance, logs = world.tables.behaviour[..., 0], world.simulate(0)
    usual = (chance @ world.tables.prior)[:, None]
    strength = np.exp(abs(np.log(chance / (1 - chance) / usual * (1 - usual)))).max()
    result = torchope.fit(logs, latent="none", ratio="kernel").evaluate(
        world.target("treat", logs), strength=strength
    )
    assert result.bounds.interval[0] < result.interval[1] < result.truth < result.bounds.interval[1]


@pytest.mark.parametrize("strength", [0.5, float("nan"), float("inf"), True, "strong"])
def test_a_strength_that_is_none_is_refused(model, strength):
    with pytest.raises(torchope.TorchopeError, match="strength must be a number from 1"):
        model.evaluate(TARGET, strength=strength)
