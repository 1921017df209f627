"""objective=horizon, against exact values."""

import numpy as np
import pandas as pd
import pytest

from torchope import TorchopeError, fit
from torchope.worlds import make

KERNEL = {"ratio": "kernel", "objective": "horizon"}


def error(result):
    return abs(result.estimate - result.truth) / result.to_dict()["standard_error"]


def fitted(name, **settings):
    world = make(name, **settings)
    logs = world.simulate(0)
    return world, logs, fit(logs, latent=world.oracle(logs), horizon=1, **KERNEL)


@pytest.fixture(scope="module")
def ward():
    return fitted("ward", trajectories=2000, horizon=8, discharge=0.1)


def test_a_worlds_horizon_value_meets_its_others(ward):
    world, logs, _ = ward
    assert world.over_horizon("treat", logs, 1).truth == pytest.approx(
        world.target("treat", logs, "discounted", 0).truth
    )
    assert world.over_horizon("treat", logs, 2000).truth == pytest.approx(
        world.target("treat", logs, "episode").truth
    )


@pytest.mark.parametrize("steps", [1, 3, 8, 20])
def test_logs_longer_and_shorter_than_the_horizon(ward, steps, codes):
    world, logs, model = ward
    comparison = model.compare([world.over_horizon("treat", logs, steps)], horizon=steps)
    (result,), logging = comparison.policies, comparison.to_dict()["logging"]
    assert error(result) < 3 and codes(result) == ({"horizon"} if steps > 8 else set())
    assert abs(result.estimates["unadjusted"].value - result.truth) > 2 * (
        result.interval[1] - result.estimate
    )
    low, high = logging["interval"]
    assert abs(logging["estimate"] - world.tables.total([world.tables.behaviour] * steps)) < high - low


def test_a_long_horizon_is_the_return_per_episode(ward):
    world, logs, model = ward
    target = world.target("treat", logs)
    long, episode = model.evaluate(target, horizon=150), model.evaluate(target, objective="episode")
    assert (long.estimate, *long.interval) == pytest.approx((episode.estimate, *episode.interval), rel=0.003)


@pytest.mark.parametrize("name", ["drift", "clinic"])
def test_measurements_and_a_confounder_that_lasts(name, inside):
    lasting = {"lasts": 0.8} if name == "clinic" else {}
    world, logs, model = fitted(name, trajectories=600, horizon=8, **lasting)
    result = model.evaluate(world.over_horizon(world.default_policies[0], logs, 5), horizon=5)
    assert inside.fitted(model).posterior.memory == (2 if lasting else 1)
    assert error(result) < 3 and result.interval[1] - result.interval[0] < 0.3 * abs(result.truth)


def switching(states: pd.DataFrame):
    return np.where((states["step"] < 2) | (states["state"] % 2 == 1), "dose", "watch")


def test_a_policy_that_reads_the_step_as_a_function_or_a_table(ward):
    world, logs, model = ward
    lines = [(state, step, "dose") for state in range(8) for step in (0, 1)]
    table = pd.DataFrame(
        lines + [(state, None, "dose" if state % 2 else "watch") for state in range(8)],
        columns=["state", "step", "action"],
    )
    early, late = (np.eye(2)[own][:, None] for own in (np.full(8, 0), 1 - np.arange(8) % 2))
    truth = world.tables.total([early] * 2 + [late] * 3)
    function, listed, never = model.compare(
        [world.over_horizon(own, logs, 5) for own in (switching, table, early)], horizon=5
    ).policies
    assert function.truth == listed.truth == pytest.approx(truth) and function.estimate == listed.estimate
    assert error(function) < 3 and abs(never.estimate - truth) > 2 * (
        function.interval[1] - function.estimate
    )
    with pytest.raises(TorchopeError, match="what to do at step 2"):
        model.evaluate(table.dropna(), horizon=5)
    with pytest.raises(TorchopeError, match=r"depends on the step.*objective=horizon"):
        model.evaluate(switching, objective="average")
    with pytest.raises(TorchopeError, match="depends on the step"):
        model.evaluate(table.assign(step=table.step + 500), objective="average")


@pytest.mark.parametrize("states", [3, None])
def test_a_policy_knows_steps_by_the_logs_own_numbers(clinic, states):
    def first_two(states: pd.DataFrame):
        return 1 * (states["step"] <= 2)

    frame = clinic.frame(500, 5, states=states)
    result = clinic.shown(frame.assign(step=frame.step + 1), horizon=4, **KERNEL).evaluate(first_two)
    assert result.estimate == pytest.approx(2 - 4, abs=0.35)


def test_the_logging_value_follows_a_logger_that_changes_with_the_step():
    random, step = np.random.default_rng(0), np.tile(np.arange(6), 300)
    action = 1 * (random.random(len(step)) < np.where(step < 2, 0.9, 0.1))
    table = {
        "trajectory": np.arange(len(step)) // 6,
        "state": 0,
        "next_state": 0,
        "action": action,
        "reward": action,
    }
    found = fit(pd.DataFrame(table), latent="none", horizon=2, **KERNEL).compare([[[0.5, 0.5]]]).to_dict()
    assert found["logging"]["estimate"] == pytest.approx(action[step < 2].sum() / 300, abs=0.01)
    assert found["policies"][0]["estimate"] == pytest.approx(1, abs=0.01)


def test_the_bounds_widen_the_interval_and_the_report_names_the_horizon(ward, codes, tmp_path):
    world, logs, model = ward
    comparison = model.compare(
        [world.target(name, logs) for name in ("treat", "wait")], horizon=3, strength=2
    )
    comparison.save(tmp_path)
    for own in comparison.policies:
        assert own.bounds.interval[0] < own.interval[0] < own.interval[1] < own.bounds.interval[1]
        assert "bounds" not in codes(own)
    assert "over 3 steps" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_with_nothing_to_learn_from_the_interval_is_the_bounds(clinic):
    frame = clinic.frame(60, 5).drop(columns=["proxy_a", "proxy_b"])
    result = clinic.fit(frame, horizon=3, latent_steps=10, **KERNEL).evaluate(clinic.policy, strength=4)
    low, high = result.interval
    assert result.interval == result.bounds.interval and low < 3 * clinic.truth < high


def test_the_horizon_must_be_given_and_whole(model):
    with pytest.raises(TorchopeError, match="horizon=10"):
        model.evaluate([[0.5, 0.5]] * 2, objective="horizon")
    with pytest.raises(TorchopeError, match="horizon must be a whole number"):
        model.evaluate([[0.5, 0.5]] * 2, objective="horizon", horizon=2.5)
    with pytest.warns(UserWarning, match="horizon has no effect"):
        model.evaluate([[0.5, 0.5]] * 2, horizon=2)
