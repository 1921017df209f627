"""Networks have the last word on history: they reject a stand-in, and learn what running means miss."""

import numpy as np
import pytest
import torch
from torch import nn

import torchope
from torchope.diagnostics import forecaster
from torchope.diagnostics.foresight import Foresight
from torchope.features import transitions_of
from torchope.features.history import SUMMARY

HALF = {"latent": "none", "ratio": "kernel", "values": "kernel", "objective": "horizon", "horizon": 8}


def logged(step, columns, people=400, visits=10):
    """`step` gives a reward and the next state, from the state and all the actions so far."""
    random, rows = np.random.default_rng(0), []
    state, actions = random.normal(size=(people, columns)), np.zeros((people, 3))
    for _ in range(visits):
        actions = np.column_stack([actions, random.choice([-1, 1], people)])
        reward, after = step(state, actions, random)
        rows.append(np.column_stack([actions[:, -1], reward + 0.1 * random.normal(size=people), state]))
        state = after
    names = ["action", "reward", *(f"state_{column}" for column in range(columns))]
    return dict(zip(names, np.stack(rows, 1).reshape(-1, len(names)).T, strict=True)) | {
        "trajectory": np.arange(people).repeat(visits)
    }


def sharp(state, actions, random):
    """Markov. Each column follows a product of two others, which its last value hints at."""
    after = 0.6 * state + np.tanh(np.roll(state, 1, 1) * np.roll(state, 2, 1)) + 0.3 * actions[:, -1:]
    return state[:, 0] * state[:, 1], after + 0.1 * random.normal(size=state.shape)


def tangled(state, actions, random):
    """It pays to have acted alike two and three steps ago."""
    return actions[:, -2] + 2 * actions[:, -3] * actions[:, -4] + actions[:, -2] * state[
        :, 0
    ] ** 2, random.normal(size=state.shape)


def treat(states):
    return np.tile([0.2, 0.8], (len(states), 1))


def test_a_past_that_stands_in_for_sharp_dynamics_is_left_out(inside, monkeypatch):
    assert not inside.fitted(torchope.fit(logged(sharp, 8), **HALF)).history
    monkeypatch.setattr(Foresight, "stands_in", False)
    monkeypatch.setattr(Foresight, "summary", lambda *_: ())
    assert inside.fitted(torchope.fit(logged(sharp, 8), **HALF)).history


def test_a_summary_is_learned_where_running_means_fall_short(inside, tmp_path):
    model = torchope.fit(logged(tangled, 1), **HALF)
    assert SUMMARY in [trace.source for trace in inside.fitted(model).history]
    result = model.evaluate(treat)
    assert "recurrent network" in result.notes[0].message
    truth = 7 * 0.6 * 2 + 5 * 2 * 0.36
    assert result.interval[0] < truth < result.interval[1]
    model.save(tmp_path / "model.ckpt")
    assert torchope.load(tmp_path / "model.ckpt").evaluate(treat).estimate == pytest.approx(result.estimate)


class Lagged(nn.Module):
    """Whether the two actions before the last were alike."""

    def forward(self, seen):
        action = nn.functional.pad(seen[..., 1:2], (0, 0, 2, 0))
        return action[:, 1:-1] * action[:, :-2]


def test_the_users_own_summary_serves_and_may_not_look_ahead(inside, monkeypatch):
    monkeypatch.setattr(forecaster, "STEPS", 200)
    logs = logged(tangled, 1, people=200)
    history = inside.fitted(torchope.fit(logs, networks={"history": Lagged()}, **HALF)).history
    assert [trace.values.shape for trace in history if trace.source == SUMMARY] == [(2_000, 1)]
    with pytest.raises(torchope.TorchopeError, match="batch_first"):
        torchope.fit(logs, networks={"history": lambda inputs: nn.GRU(inputs, 2)}, **HALF)


def test_windows_count_each_row_once_and_keep_to_their_trajectory():
    trajectory = np.repeat([0, 1, 2, 3], [3, 100, 32, 33])
    logs = torchope.Logs.read(
        {"trajectory": trajectory, "state": np.arange(168) / 7}
        | dict.fromkeys(("action", "reward"), np.arange(168) % 2)
    )
    data = transitions_of(logs)
    windows = forecaster.Windows.of(data)
    assert windows.rows[windows.counted].equal(torch.arange(168))
    assert (data.trajectory[windows.rows] == data.trajectory[windows.rows[:, :1]])[windows.counted].all()
