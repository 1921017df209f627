"""Logs that remember, against a world whose values are known."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

import torchope
from torchope.diagnostics.history import find_history
from torchope.features import state_features
from torchope.features.history import ACTION, STATE, Trace, running_mean, traced
from torchope.features.transitions import transitions_of
from torchope.features.widening import widened

STEPS, FADING = 8, 0.7
SUMMED = {"objective": "horizon", "horizon": STEPS, "ratio": "kernel"}


def course(delay=2.0, sway=0.0, people=500, table=False, seed=0, lingers=0.0):
    """A treatment pays 0.2 at once, and `delay` over later steps. If the cause `lingers`, it undoes that."""
    random, rows, stock = np.random.default_rng(seed), [], np.zeros(people)
    for step in range(STEPS):
        state, hidden = (
            random.integers(3, size=people) if table else random.normal(size=people),
            random.integers(2, size=people),
        )
        action = 1 * (random.random(people) < expit(sway * (2 * hidden - 1)))
        reward = 0.2 * action + delay * stock + 0.3 * state - sway * hidden + 0.4 * random.normal(size=people)
        row = {"state": state, "action": action, "reward": reward, "u": hidden}
        row |= {f"proxy_{name}": hidden + 0.3 * random.normal(size=people) for name in "ab"}
        rows.append(pd.DataFrame(row).assign(trajectory=range(people), step=step))
        stock = FADING * stock + (1 - FADING) * (action - lingers * (hidden - 0.5))
    return pd.concat(rows).sort_values(["trajectory", "step"], ignore_index=True)


def with_chance(chance):
    return lambda states: np.tile([1 - chance, chance], (len(states), 1))


def gain_of(model, **settings):
    return model.compare([with_chance(0.7), with_chance(0.3)], **settings).differences[0]


def true_gain(delay=2.0):
    return 0.4 * sum(0.2 + delay * (1 - FADING**step) for step in range(STEPS))


def notes(result):
    return {note.code: note.message for note in result.notes}


@pytest.fixture(scope="module")
def remembering():
    return torchope.fit(course(), latent="none", **SUMMED)


def test_running_means_are_the_plain_recursion_over_gaps_and_ragged_trajectories():
    frame = course(people=30).sample(frac=0.7, random_state=0).sort_index()
    data = transitions_of(torchope.Logs.read(frame))
    before, after = running_mean(data, data.reward[:, None], 0.85)
    mean = last = None
    for row, (position, step, reward) in enumerate(zip(data.position, data.step, data.reward, strict=True)):
        mean = mean * 0.85 ** int(step - last - 1) if position else 0.0
        assert float(before[row]) == pytest.approx(mean)
        mean, last = 0.85 * mean + 0.15 * float(reward), step
        assert float(after[row]) == pytest.approx(mean)


def test_a_next_state_is_the_state_of_the_next_row():
    data = transitions_of(torchope.Logs.read(course(people=40)))
    wide = widened(data, traced(data, [Trace(ACTION), Trace(ACTION, 0.5)]))
    assert wide.states.shape[1] == 4 and torch.equal(wide.logged_state[wide.state], data.state)
    assert torch.equal(wide.next_state.roll(1)[wide.follows], wide.state[wide.follows])


@pytest.mark.parametrize(("people", "stays"), [(500, True), (10, False)])
def test_a_table_stays_one_only_while_it_is_dense(people, stays):
    data = transitions_of(torchope.Logs.read(course(people=people, table=True)))
    assert widened(data, traced(data, [Trace(ACTION)])).discrete == stays


def test_a_treatment_that_goes_on_working_is_counted_in_full(remembering):
    gain, result = gain_of(remembering), remembering.evaluate(with_chance(0.7))
    assert abs(gain.estimate - true_gain()) < 0.75 * np.ptp(gain.interval) < 0.5
    assert "running mean" in notes(result)["history"] and not result.warnings


def test_an_effect_too_faint_for_held_out_rows_is_found_by_its_own_test(monkeypatch, inside):
    def history(delay):
        return inside.fitted(torchope.fit(course(delay, people=300), latent="none", **SUMMED)).history

    (trace,) = history(0.15)
    assert trace.source == ACTION and trace.rate > 0 and not history(0.0)
    monkeypatch.setattr("torchope.diagnostics.history.LINGERING", (0.0, 0.0))
    assert not history(0.15)


def test_settings_that_need_a_table_keep_one_and_are_warned(codes):
    model = torchope.fit(course(table=True), latent="none", ratio="kernel", by="state")
    assert "misfit" in codes(model.evaluate(with_chance(0.7)))


def test_without_history_it_warns_and_takes_in_the_answer_with_it(codes):
    model = torchope.fit(course(), latent="none", history="none", **SUMMED)
    gain, result = gain_of(model), model.evaluate(with_chance(0.7))
    assert gain.estimate < true_gain() / 3 and gain.interval[1] > true_gain() - 0.2
    assert "misfit" in codes(result) and "history" not in notes(result)


@pytest.mark.parametrize("table", [False, True])
def test_markov_logs_pay_nothing(table):
    frame = course(delay=0.0, table=table)
    first, second = (
        gain_of(torchope.fit(frame, latent="none", history=one, **SUMMED)) for one in ("auto", "none")
    )
    assert (first.estimate, first.interval) == (second.estimate, second.interval)


@pytest.mark.parametrize(("latent", "table"), [("neural", False), ("bridge", False), ("given", True)])
def test_under_a_confounder(latent, table):
    frame = course(sway=1.0, table=table)
    frame = frame.assign(posterior_0=1.0 - frame.u, posterior_1=1.0 * frame.u) if latent == "given" else frame
    gain = gain_of(torchope.fit(frame, latent=latent, levels=2, **SUMMED))
    assert abs(gain.estimate - true_gain()) < 0.75 * np.ptp(gain.interval) < 1.0


@pytest.mark.parametrize("latent", ["given", "neural"])
def test_a_confounder_that_is_known_is_remembered_itself(latent, monkeypatch, tmp_path):
    frame = course(sway=1.0, lingers=1.5).drop(columns=["proxy_a", "proxy_b"])
    known = {"posterior_0": 1 - frame.u, "posterior_1": frame.u}
    frame = frame.assign(**known if latent == "given" else {"confounder": frame.u})
    model = torchope.fit(frame, latent=latent, **SUMMED)
    gain = gain_of(model)
    assert abs(gain.estimate - true_gain()) < 0.75 * np.ptp(gain.interval) < 1.0
    assert "the confounder" in notes(model.evaluate(with_chance(0.7)))["history"]
    model.save(tmp_path / "model.ckpt")
    assert gain_of(torchope.load(tmp_path / "model.ckpt")).estimate == pytest.approx(gain.estimate)
    if latent == "given":
        monkeypatch.setattr("torchope.model.fitting._signs", lambda *_: None)
        assert gain_of(torchope.fit(frame, latent=latent, **SUMMED)).interval[1] < true_gain()


@pytest.mark.parametrize("steers", [0.0, 0.3])
def test_an_action_joins_the_filter_of_a_state_only_if_it_moves_that(steers):
    random, rows = np.random.default_rng(0), []
    level = random.normal(size=400)
    for step in range(STEPS):
        action, noise = random.integers(2, size=400), random.normal(size=(2, 400))
        row = {"state": level + noise[0], "action": action, "reward": level + 0.2 * action + noise[1]}
        rows.append(pd.DataFrame(row).assign(trajectory=range(400), step=step))
        level = level + steers * (action - 0.5)
    data = transitions_of(torchope.Logs.read(pd.concat(rows).sort_values(["trajectory", "step"])))
    sources = {trace.source for trace in find_history(data, state_features(data), None, None)}
    assert sources == ({STATE, ACTION} if steers else {STATE})


def test_the_long_run_and_the_bounds(remembering):
    gain = gain_of(remembering, objective="average", strength=1.2)
    assert gain.estimate == pytest.approx(0.4 * 2.2, abs=0.1)
    low, high = remembering.evaluate(with_chance(0.7), objective="average", strength=1.2).to_dict()["bounds"][
        "interval"
    ]
    assert low < 0.7 * 2.2 < high < low + 1.5


def test_a_checkpoint_keeps_its_history(remembering, tmp_path):
    remembering.save(tmp_path / "model.ckpt")
    assert gain_of(torchope.load(tmp_path / "model.ckpt")).interval == pytest.approx(
        gain_of(remembering).interval
    )


def test_improve_sees_a_cost_that_pays_later():
    frame = course(table=True)
    frame["reward"] -= 0.6 * frame.action
    found = torchope.fit(frame, latent="none", objective="discounted", gamma=0.9, ratio="kernel").improve()
    assert found.gain_shown and found.policy.query("action == 1").probability.min() > 0.9


@pytest.mark.parametrize("table", [False, True])
def test_stopping_what_no_one_stopped_is_poor_overlap(table, codes):
    frame = course(delay=0.0, table=table)
    frame["action"] = (frame.reward > 1.0).groupby(frame.trajectory).cummax().groupby(frame.trajectory).shift(
        fill_value=False
    ) * 1
    frame["action"] |= (np.random.default_rng(0).random(len(frame)) < 0.1) * 1
    frame["action"] = frame.groupby("trajectory").action.cummax()
    model = torchope.fit(frame, latent="none", **SUMMED)
    assert "overlap" in codes(model.evaluate(with_chance(0.5)))
    assert "overlap" not in codes(model.evaluate(with_chance(1.0)))
