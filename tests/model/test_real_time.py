"""Rows that last from a start to a stop, against the exact values of a semi-Markov process."""

import numpy as np
import pandas as pd
import pytest

import torchope
from torchope import Logs, TorchopeError

# By state and action: the chances of a length of 1, 2 and 3, the mean reward, and the chance of state 1 next.
LENGTHS = np.array([[[0.1, 0.2, 0.7], [0.4, 0.4, 0.2]], [[0.5, 0.2, 0.3], [0.7, 0.2, 0.1]]])
PAYS, WORSENS = np.array([[2.0, 3.0], [0.0, 1.0]]), np.array([[0.4, 0.1], [0.8, 0.3]])
POLICY = np.array([[0.7, 0.3], [0.1, 0.9]])


def spells(people=2_000, visits=4):
    random, rows = np.random.default_rng(0), []
    state, time = random.integers(2, size=people), np.zeros(people, int)
    for _ in range(visits):
        action = 1 * (random.random(people) < 0.3 + 0.3 * state)
        length = 1 + (random.random((people, 1)) > LENGTHS[state, action].cumsum(1)).sum(1)
        reward = PAYS[state, action] + random.normal(0, 0.3, people)
        columns = {"trajectory": range(people), "step": time, "until": time + length, "state": state}
        rows.append(pd.DataFrame(columns | {"action": action, "reward": reward}))
        state, time = 1 * (random.random(people) < WORSENS[state, action]), time + length
    return pd.concat(rows, ignore_index=True)


def exact(steps, gamma=1.0, policy=lambda time: POLICY):
    values = np.zeros((steps + 1, 2))
    for left in range(1, steps + 1):
        for length in range(1, min(left, 3) + 1):
            healthy, sick = values[left - length]
            worth = gamma ** (length - 1) * (PAYS + gamma * (healthy + WORSENS * (sick - healthy)))
            values[left] += (policy(steps - left) * LENGTHS[:, :, length - 1] * worth).sum(1)
    return values[steps].mean()


def timed(frame, **columns):
    return Logs.read(frame, columns={"stop": "until"} | columns)


def fitted(frame, **columns):
    return torchope.fit(timed(frame, **columns), latent="none", ratio="kernel")


def holds(result, truth):
    width = np.ptp(result.interval)
    return abs(result.estimate - truth) < 0.75 * width < 0.1 * truth


@pytest.fixture(scope="module")
def model():
    return fitted(spells())


@pytest.mark.parametrize(
    ("settings", "truth"),
    [
        ({"objective": "horizon", "horizon": 4}, exact(4)),
        ({"objective": "discounted", "gamma": 0.7}, exact(80, 0.7)),
        ({"objective": "average"}, exact(201) - exact(200)),
    ],
)
def test_objectives_count_time(model, settings, truth):
    result = model.evaluate(POLICY, **settings)
    assert holds(result, truth) and not result.warnings
    untimed = spells(300).sort_values(["trajectory", "step"]).drop(columns=["step", "until"])
    by_rows = torchope.fit(untimed, latent="none", ratio="kernel")
    assert by_rows.evaluate(POLICY, **settings).interval[0] > 1.3 * truth


def test_a_policy_reads_the_time_at_each_rows_start(model, tmp_path):
    def switching(states: pd.DataFrame):
        return 1 * (states["step"] >= 2).to_numpy()

    model.save(tmp_path / "model.ckpt")
    result = torchope.load(tmp_path / "model.ckpt").evaluate(switching, objective="horizon", horizon=4)
    assert holds(result, exact(4, policy=lambda time: np.eye(2)[[int(time >= 2)] * 2]))


def test_rows_that_the_end_of_the_study_cuts_short_are_not_taken_as_short():
    frame = spells(4_000).query("step < 4")
    frame = frame.assign(reward=frame.reward * (frame.until <= 4), until=frame.until.clip(upper=4))
    assert holds(fitted(frame).evaluate(POLICY, objective="discounted", gamma=0.7), exact(80, 0.7))


def test_measured_states_count_time_too():
    frame = spells(1_000)
    frame["state"] += np.random.default_rng(1).normal(0, 0.05, len(frame))
    result = fitted(frame).evaluate(
        lambda states: POLICY[1 * (states[:, 0] > 0.5)], objective="horizon", horizon=4
    )
    assert holds(result, exact(4))


def test_dates_count_in_days():
    frame, first = spells(100), pd.Timestamp("2024-02-27")
    dated = frame.assign(**{name: first + pd.to_timedelta(frame[name], "D") for name in ("step", "until")})
    assert fitted(dated).evaluate(POLICY).estimate == fitted(frame).evaluate(POLICY).estimate


def test_the_reader_names_the_key_and_warns_of_gaps():
    frame = spells(100)
    assert "env.columns.step=step env.columns.stop=until" in repr(Logs.read(frame))
    assert "Warning" not in repr(timed(frame)) and "missed visit" in repr(
        timed(frame.drop(index=range(100, 130)))
    )


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda frame: frame.assign(until=frame.until + 1), "must not overlap"),
        (lambda frame: frame.assign(until=frame.until - 1), "add 1 to every stop"),
        (lambda frame: frame.assign(until=frame.until - 0.5), "whole numbers"),
        (lambda frame: frame.assign(until=pd.Timestamp("2024-01-01")), "Write both alike"),
        (lambda frame: frame.drop(columns="step"), "needs each row's start"),
        (lambda frame: frame.assign(step=frame.step * 10**6, until=frame.until * 10**6), "larger unit"),
        (lambda frame: frame.assign(action=frame.reward), "Band the doses"),
    ],
)
def test_wrong_times_are_refused(edit, words):
    with pytest.raises(TorchopeError, match=words):
        timed(edit(spells(100)))


def test_what_cannot_count_time_is_refused(model):
    with pytest.raises(TorchopeError, match="needs latent=none"):
        torchope.fit(timed(spells(100)))
    with pytest.raises(TorchopeError, match=r"no sensitivity\.strength"):
        model.evaluate(POLICY, strength=2)
    with pytest.raises(TorchopeError, match="one step each"):
        model.improve()
