"""Slips in the data, each beside the honest logs that look most like it."""

import re

import numpy as np
import pandas as pd
import pytest

from torchope import Logs, TorchopeError, fit, load
from torchope.cli import main
from torchope.logs.storage import pack, unpack
from torchope.policies.inspection import inspect
from torchope.results import Caution

PEOPLE, VISITS = 200, 10
SIZE = PEOPLE * VISITS


def ward(seed=0):
    """Treatment lowers the next severity and the next pressure. The sicker are treated more often."""
    random, visits = np.random.default_rng(seed), []
    severity, pressure = random.integers(3, size=PEOPLE), random.normal(size=PEOPLE)
    for step in range(VISITS):
        action = 1 * (random.random(PEOPLE) < 0.2 + 0.2 * severity + 0.2 * (pressure > 0))
        reward = (1 - severity + 0.6 * action + random.normal(size=PEOPLE)).round(3)
        state = {"state_severity": severity, "state_pressure": pressure}
        visits.append(
            {"trajectory": range(PEOPLE), "step": step, **state, "action": action, "reward": reward}
        )
        severity = (severity - action + random.integers(-1, 3, PEOPLE) // 2).clip(0, 2)
        severity = np.where(random.random(PEOPLE) < 0.3, random.integers(3, size=PEOPLE), severity)
        pressure = 0.7 * pressure - 0.5 * action + random.normal(size=PEOPLE)
    return pd.concat(map(pd.DataFrame, visits)).sort_values(["trajectory", "step"], ignore_index=True)


@pytest.fixture(scope="module")
def frame():
    return ward()


def some(share, seed=1):
    return np.random.default_rng(seed).random(SIZE) < share


def said(frame, **options):
    """The warnings in the summary, each as `code: message`."""
    lines = re.findall(r"(?m)^  - Warning \((\w+)\): (.*)$", str(Logs.read(frame, **options)))
    return " ".join(f"{code}: {message}" for code, message in lines)


@pytest.mark.parametrize(
    ("scale", "code", "share"),
    [
        (lambda reward: reward, -99, 0.02),
        (lambda reward: reward, 9999, 0.001),
        (lambda reward: reward, -1000, 0.05),
        (lambda reward: reward, 999.9, 0.4),
        (lambda reward: 1 * (reward > 0), 9, 0.05),
        (lambda reward: np.exp(reward + 5), -9, 0.05),
        (lambda reward: np.exp(reward + 5), -1, 0.05),
    ],
)
def test_a_code_for_missing_in_the_reward(scale, code, share, frame):
    coded = frame.assign(reward=scale(frame.reward).mask(some(share), code))
    assert f"data: reward is {code} on {some(share).sum()} row" in said(coded)
    assert not said(coded, measurements="reward") and not said(frame.assign(reward=scale(frame.reward)))


def test_codes_that_go_with_the_rest_of_the_row(frame):
    sicker = some(0.1) & (frame.state_severity == 2)
    assert "-99" in said(frame.assign(reward=frame.reward.mask(sicker, -99)))
    assert "-99" in said(frame.assign(reward=frame.reward.mask(sicker, -99), terminal=1))
    final = (1 * (frame.reward > 0)).mask(some(0.1), -99).where(frame.step == VISITS - 1)
    assert "-99" in said(frame.assign(reward=final))
    whole = {name: frame[name].mask(sicker, -99) for name in ("reward", "state_severity")}
    assert "-99" in said(frame.assign(**whole))
    several = said(frame.assign(reward=frame.reward.mask(sicker, -99).mask(some(0.02, 2), 999)))
    assert "is -99" in several and "is 999" in several


@pytest.mark.parametrize("amount", [-100, -99, 1000])
def test_a_penalty_or_prize_that_the_row_explains(amount, frame):
    cliff = (frame.state_severity == 2) & (frame.action == 0)
    arrival = frame.groupby("trajectory").state_severity.shift(-1) == 2
    for paid in (cliff, arrival):
        assert not said(frame.assign(reward=frame.reward.mask(paid, amount)))
        assert not said(frame.assign(reward=np.where(paid, amount, -frame.action)))
    ended = frame.step == VISITS - 1
    assert not said(frame.assign(reward=frame.reward.mask(ended & some(0.3), amount), terminal=ended))


def test_rewards_that_lie_apart_by_chance(frame):
    cliff = (frame.state_severity == 2) & some(0.2)
    assert not said(frame.assign(reward=frame.reward.mask(cliff, -100)))
    assert not said(frame.assign(reward=500 * some(0.02) - frame.action))
    assert not said(frame.assign(reward=(frame.reward + 100) * some(0.3)))
    assert not said(frame.assign(reward=np.exp(3 * frame.reward)))


@pytest.mark.parametrize(
    ("levels", "code"),
    [
        (["good", "bad"], "Unknown"),
        (["good", "bad"], "?"),
        ([0, 1], "not checked"),
        ([0, 1], -9),
        ([1, 2], 99),
    ],
)
def test_a_code_for_missing_in_the_labels(levels, code, frame, assert_same, doubts, inside):
    labels = pd.Series(np.array(levels, dtype=object)[1 * some(0.5, 2)]).where(some(0.2))
    coded = frame.assign(confounder=labels.where(some(0.2), code).infer_objects())
    logs = Logs.read(coded)
    assert_same(logs, Logs.read(frame.assign(confounder=labels)))
    assert "taken as unlabelled" in str(logs) and not doubts(logs)
    assert code in inside.rows(Logs.read(coded, categories="confounder")).label_names


def test_labels_that_may_be_levels(frame, doubts, inside):
    for code in (-1, "ausstehend"):
        assert "on most rows" in said(
            frame.assign(confounder=pd.Series(1 * some(0.5, 2)).where(some(0.2), code))
        )
    for levels in ([-1, 0, 1], [0, 9], ["none", "mild", "bad"], [0, 0, 0, 0, 5, 6]):
        logs = Logs.read(frame.assign(confounder=np.resize(levels, SIZE)))
        assert set(inside.rows(logs).label_names) == set(levels) and not doubts(logs)


@pytest.mark.parametrize(
    "copy",
    [
        lambda reward: reward,
        lambda reward: -np.exp(reward),
        lambda reward: reward.round(1),
        lambda reward: reward.round(),
        lambda reward: reward.mask(some(0.2)),
        lambda reward: pd.cut(reward, [-9, -1, 1, 9], labels=["poor", "fair", "good"]).astype(str),
    ],
)
def test_a_state_column_that_copies_the_reward(copy, frame):
    leaked = frame.assign(state_score=copy(frame.reward))
    assert "data: The state column state_score" in said(leaked)
    assert "state_score" in said(leaked.assign(terminal=1))
    earlier = copy(frame.reward.groupby(frame.trajectory).shift(fill_value=0))
    assert not said(frame.assign(state_score=earlier))


def test_a_state_column_that_copies_an_event(frame):
    event = 1 * (frame.reward > 1.5)
    assert "state_event" in said(frame.assign(reward=event, state_event=event))


def test_a_copy_of_the_reward_under_a_lasting_confounder(frame):
    random = np.random.default_rng(3)
    frail = np.repeat(random.random(PEOPLE) < 0.5, VISITS)
    action = 1 * (random.random(SIZE) < 0.2 + 0.6 * frail)
    reward = action - 3 * frail + random.normal(size=SIZE)
    assert "state_score" in said(frame.assign(action=action, reward=reward, state_score=reward))


def test_a_reward_for_being_in_a_state(frame):
    goal = 1 * (frame.state_severity == 0)
    for reward in (frame.state_pressure, -frame.state_severity, goal, frame.state_pressure.round(1)):
        assert not said(frame.assign(reward=reward))
    assert not said(frame.drop(columns="state_pressure").assign(reward=goal, state_goal=goal))
    assert not said(frame.assign(reward=20 * frame.state_severity + frame.reward, terminal=1))
    assert not said(frame.assign(reward=2 * frame.state_severity + frame.action, terminal=1))


def test_an_action_that_is_the_number_of_the_row(frame, inside):
    numbered = frame.assign(action=frame.index + 1)
    for source in (
        numbered,
        numbered.sample(frac=0.8, random_state=0),
        numbered.assign(action=frame.index**3),
    ):
        with pytest.raises(TorchopeError, match="like the row's number"):
            Logs.read(source)
    for doses in (np.random.default_rng(0).integers(top, size=SIZE) for top in (5_000, 10**9)):
        assert inside.rows(Logs.read(frame.assign(action=doses))).dose is not None


def test_a_doubt_reaches_inspect_and_the_results_of_a_saved_model(frame, tmp_path):
    coded = frame.drop(columns="state_pressure").assign(reward=frame.reward.mask(some(0.02), -99))
    assert "Nothing looks wrong" not in inspect(
        Logs.read(coded.assign(proxy_1=some(0.5, 2), proxy_2=some(0.5, 3)))
    )
    fit(coded, latent="none", ratio="kernel").save(tmp_path / "model.ckpt")
    result = load(tmp_path / "model.ckpt").evaluate(lambda states: np.full((len(states), 2), 0.5))
    assert any(warning.code == "data" and "-99" in warning.message for warning in result.warnings)


def test_stored_doubts_with_no_code_are_about_endings(frame, doubts):
    assert doubts(unpack(pack(Logs.read(frame)) | {"doubts": ["So."]})) == (Caution("endings", "So."),)


def test_train_shows_what_inspect_would(frame, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame.drop(columns="state_pressure").assign(action=frame.action.mask(frame.index == 7, 2)).to_csv(
        "logs.csv"
    )
    (tmp_path / "rule.py").write_text("def treat(states):\n    return [1] * len(states)\n")
    assert (
        main(
            ["train", "env=logs", "env.path=logs.csv", "policy=rule.py:treat", "latent=none", "ratio=kernel"]
        )
        == 0
    )
    shown = capsys.readouterr().out
    assert "Actions logged fewer than 5 times: 2" in shown and "No proxy and no labels" not in shown
