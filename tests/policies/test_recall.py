"""Policies that read the row before, the proxies or a memory. A step of these logs earns action − 2U."""

import numpy as np
import pandas as pd
import pytest

import torchope
from torchope import TorchopeError
from torchope.policies import resolve

FOUR = {"objective": "horizon", "horizon": 4}


def alternating(states: pd.DataFrame, previous):
    return np.where(previous["action"].isna(), 1, 1 - previous["action"].fillna(0)).astype(int)


def by_proxy(states: pd.DataFrame, proxies):
    return proxies["proxy_a"].astype(int)


def counting(states: pd.DataFrame, memory):
    """It acts on the first three steps."""
    count = np.zeros(len(states)) if memory is None else memory[:, 0]
    return 1 * (count < 3), np.minimum(count + 1, 3)


@pytest.fixture(scope="module")
def frame(clinic):
    """Acting earns 2U more."""
    frame = clinic.frame(600, 6)
    return frame.assign(reward=frame.reward + 2 * frame.action * frame.u)


@pytest.fixture(scope="module", params=["shown", "learned"])
def model(request, clinic, frame):
    return clinic.shown(frame, **FOUR) if request.param == "shown" else clinic.fit(frame, levels=2, **FOUR)


@pytest.mark.parametrize(("policy", "truth"), [(alternating, 0.0), (by_proxy, 4 * 0.4), (counting, 2.0)])
def test_each_kind_under_a_confounder(model, policy, truth):
    result = model.evaluate(policy)
    assert abs(result.estimate - truth) < 0.75 * np.ptp(result.interval) < 0.6


def test_a_policy_that_reads_nothing_more_is_the_plain_one(model, clinic):
    def idle(states: pd.DataFrame, previous, proxies):
        return clinic.policy(states)

    assert model.compare([idle, clinic.policy]).differences[0].estimate == pytest.approx(0, abs=1e-9)


def test_only_the_columns_that_it_reads_join_the_state(frame):
    rows = torchope.Logs.read(frame)._rows
    found = [resolve(policy, rows, None, on_logs=True).recall for policy in (alternating, by_proxy)]
    assert [(len(one.columns), one.proxies) for one in found] == [(1, ()), (1, (0,))]


def test_the_row_before_is_as_the_logs_spell_it(frame):
    named, seen = frame.assign(action=frame.action.map({0: "wait", 1: "dose"})), []

    def repeating(states: pd.DataFrame, previous):
        assert previous.index.equals(states.index)
        seen.append(previous)
        return previous["action"].fillna("wait")

    resolve(repeating, torchope.Logs.read(named)._rows, None, on_logs=True)
    assert list(seen[0]) == ["state", "action", "reward"] and set(seen[0].action.dropna()) == {"wait", "dose"}
    assert seen[0].isna().all(axis=1).sum() == 600


def test_a_parameter_with_a_default_gets_nothing(model, clinic):
    def released(states: pd.DataFrame, previous=None):
        assert previous is None
        return clinic.policy(states)

    assert model.evaluate(released).estimate == model.evaluate(clinic.policy).estimate


def test_a_table_may_name_a_proxy(model):
    table = pd.DataFrame(
        [(state, proxy, proxy) for state in range(3) for proxy in range(2)],
        columns=["state", "proxy_a", "action"],
    )
    assert model.evaluate(table).estimate == pytest.approx(model.evaluate(by_proxy).estimate)


@pytest.mark.parametrize("states", [3, None])
def test_improve_wins_back_what_the_proxies_show(clinic, states, tmp_path):
    frame = clinic.frame(400, 10, states=states)
    frame["reward"] += frame.action * (4 * frame.u - 3)
    model = clinic.shown(frame)
    plain, reading = model.improve(), model.improve(reads=["proxies", "history"])
    # Acting gains 2 or loses 2, and two proxies that are each right nine times in ten tell which.
    assert plain.result.estimate < -0.8 and reading.result.estimate == pytest.approx(-1 + 0.8, abs=0.15)
    reading.save(tmp_path)
    (stored,) = tmp_path.glob("policy.*")
    assert model.evaluate(stored).estimate == pytest.approx(-1 + 0.8, abs=0.15)


def test_what_cannot_be_served_is_refused(clinic, frame):
    def forgetful(states: pd.DataFrame, memory):
        return np.ones(len(states), int)

    model = clinic.fit(frame.drop(columns=["proxy_a", "proxy_b"]), latent="none")
    for policy, words in ((by_proxy, "these logs have none"), (forgetful, "its new memory")):
        with pytest.raises(TorchopeError, match=words):
            model.evaluate(policy)
    with pytest.raises(TorchopeError, match="takes proxies, history"):
        model.improve(reads="future")
