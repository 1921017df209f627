"""Outcomes that depend on the step are noticed, and allowed for by every objective."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from torchope import fit, load
from torchope.diagnostics.steps import find_clock
from torchope.features import state_features, transitions_of
from torchope.logs import Logs
from torchope.logs.storage import to_frame
from torchope.worlds import make

DOSE = [[1.0, 0.0]] * 8


def clock_of(frame):
    data = transitions_of(Logs.read(frame))
    return find_clock(data, state_features(data))


@pytest.fixture(scope="module")
def course(inside):
    """The ward for four steps, with the confounder shown and the last row an ending."""
    world = make("ward", trajectories=8000, horizon=4, labeled=1.0)
    logs = world.simulate(0)
    frame = to_frame(logs)
    level = inside.rows(logs).confounder
    return world, logs, frame.assign(terminal=frame.step == 3, posterior_a=1 - level, posterior_b=level)


@pytest.mark.parametrize(
    ("objective", "ratio"), [("episode", "game"), ("average", "kernel"), ("horizon", "kernel")]
)
def test_a_course_that_ends_at_a_fixed_step(course, objective, ratio, codes, tmp_path):
    world, logs, frame = course
    target = world.over_horizon(DOSE, logs, 4)
    settings = {"objective": objective, "ratio": ratio, "ratio_steps": 200, "horizon": 9}
    fit(frame, latent="given", **settings).save(tmp_path / "model.ckpt")
    result = load(tmp_path / "model.ckpt").evaluate(target)
    truth = target.truth / (4 if objective == "average" else 1)
    assert not codes(result) and [note.code for note in result.notes] == ["step"]
    assert abs(result.estimate - truth) < 3 * result.to_dict()["standard_error"]


def test_that_course_is_misjudged_without_the_step(course, monkeypatch, inside):
    world, logs, frame = course
    monkeypatch.setattr("torchope.model.fitting.find_clock", lambda *_: None)
    target = world.over_horizon(DOSE, logs, 4)
    model = fit(frame, latent="given", ratio="kernel", objective="episode", history="none")
    result = model.evaluate(target)
    assert not result.interval[0] < target.truth < result.interval[1]
    # So was a model of format 1, which must say so.
    monkeypatch.undo()
    model._fitted = replace(inside.fitted(model), timed=False)
    assert "Train again" in model.evaluate(target).warnings[0].message


def test_a_policy_may_read_the_step_of_a_course(course):
    def late(states: pd.DataFrame):
        return np.where(states["step"] < 2, "watch", "dose")

    world, logs, frame = course
    result = fit(frame, latent="given", ratio="kernel", objective="episode").evaluate(late)
    assert (
        abs(result.estimate - world.over_horizon(late, logs, 4).truth)
        < 3 * result.to_dict()["standard_error"]
    )


@pytest.mark.parametrize("states", [3, None])
def test_a_bonus_on_early_steps(clinic, states, codes):
    frame = clinic.frame(300, 20, states=states)
    model = clinic.shown(frame.assign(reward=frame.reward + 2 * (frame.step < 2)))
    wanted = [
        ({}, clinic.truth, 0.06),
        ({"objective": "discounted", "gamma": 0.5}, 2 * clinic.truth + 3, 0.25),
        ({"objective": "horizon", "horizon": 3}, 3 * clinic.truth + 4, 0.35),
    ]
    for settings, truth, within in wanted:
        result = model.evaluate(clinic.policy, **settings)
        assert result.estimate == pytest.approx(truth, abs=within) and "step" not in codes(result)
        assert result.notes[0].code == "step"
        assert re.match(r"The rewards depend .* after the first \d are taken", result.notes[0].message)


def test_each_kind_of_dependence_is_named(clinic):
    frame = clinic.frame(300, 10)
    fading = frame.assign(reward=frame.reward + 0.1 * (frame.step - 4.5) * (2 * frame.action - 1))
    assert clock_of(fading).signs == ["rewards"]
    assert clock_of(frame.assign(next_state=frame.next_state.where(frame.step < 9, 0))).signs == ["moves"]
    small = clinic.frame(25, 6)
    assert "endings" in clock_of(small.assign(terminal=small.step == 5)).signs


def test_a_step_that_the_state_holds_needs_no_clock(clinic):
    frame = clinic.frame(200, 5)
    frame = frame.assign(terminal=frame.step == 4, state=frame.state + 3 * frame.step)
    assert clock_of(frame.assign(next_state=frame.next_state + 3 * (frame.step + 1))) is None


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("keys", [{}, {"states": None}, {"ending": 0.02}, {"states": 500, "ending": 0.1}])
def test_clean_logs_need_none(clinic, keys, seed):
    assert clock_of(clinic.frame(200, seed=seed, **keys)) is None


@pytest.mark.parametrize("settings", [{"objective": "episode"}, {"objective": "horizon", "horizon": 4}])
def test_an_improved_policy_is_judged_with_the_step(course, settings, codes):
    world, logs, frame = course
    found = fit(frame, latent="given", ratio="kernel", **settings).improve()
    result, truth = found.result.policies[0], world.over_horizon(found.policy, logs, 4).truth
    assert found.gain_shown and not codes(result) and result.notes[0].code == "step"
    assert abs(result.estimate - truth) < 3 * result.to_dict()["standard_error"]
