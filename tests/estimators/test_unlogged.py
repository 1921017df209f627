"""Cells with no rows, and the logging policy against its own returns."""

from itertools import pairwise

import numpy as np
import pytest
import torch

import torchope
from torchope.diagnostics.overlap import Overlap
from torchope.estimators import ValueLearner
from torchope.estimators.values import table
from torchope.studies.benchmarks.control.tasks import GAMMA, STEPPED, task_of

DISCOUNTED = {"objective": "discounted", "gamma": GAMMA, "latent": "none", "ratio": "kernel"}


@pytest.mark.parametrize("settings", [DISCOUNTED, DISCOUNTED | {"objective": "horizon", "horizon": 30}])
def test_shunned_cells_are_as_bad_as_those_with_one_row(settings, monkeypatch):
    world = task_of("Taxi", pushed=False)
    logs = world.simulate(1)
    policy = world.asked(logs)["noise-0.4"]
    found = torchope.fit(logs, **settings).evaluate(policy)
    monkeypatch.setattr(table, "lone_and_empty", lambda *_: None)
    kind = torchope.fit(logs, **settings).evaluate(policy)
    assert kind.estimate > found.interval[1] > found.interval[0] > found.estimate - 1
    if settings is DISCOUNTED:
        assert found.interval[0] < world.value("noise-0.4") < found.interval[1]


def test_cells_that_are_missing_by_chance_are_filled_as_before(monkeypatch):
    random = np.random.default_rng(0)
    state, action = random.integers(200, size=1_500), random.integers(8, size=1_500)
    logs = {"state": state, "action": action, "reward": random.normal(action / 4), "terminal": state >= 0}

    def value():
        return torchope.fit(logs, latent="none", objective="episode").evaluate(np.full((200, 8), 1 / 8))

    filled = value()
    monkeypatch.setattr(table, "lone_and_empty", lambda *_: None)
    assert abs(filled.estimate - value().estimate) < 0.5 * filled.to_dict()["standard_error"]


def test_the_allowance_for_unlogged_steps_has_no_jump():
    def reach(share, vouched=0.0):
        cover = Overlap(1e4, 100, 1e-4, share, 0.0, None, 50.0, vouched)
        return sum(
            bound.reach[0] for bound in cover.biases(torch.tensor([share]), torch.ones(9), "").values()
        )

    steps = [after - before for before, after in pairwise(map(reach, np.arange(0, 0.05, 0.001)))]
    assert reach(0.0) == 0 == reach(0.05, vouched=1.0) and steps == pytest.approx([0.025] * 49, rel=1e-3)


class Constant(ValueLearner):
    def regress(self, outcome, weight):
        mean = (outcome * weight).sum(0) / weight.sum(0)
        return mean[None, :, None].expand(len(self.data.states), -1, self.data.actions)


def test_values_that_miss_the_logged_returns_warn_and_widen(monkeypatch):
    random, states = np.random.default_rng(0), [np.full(300, 3.0)]
    for _ in range(19):
        states.append(0.7 * states[-1] + random.normal(0, 0.3, 300))
    state = np.stack(states, 1).ravel()
    logs = {"trajectory": np.arange(300).repeat(20), "state": state, "action": random.integers(2, size=6_000)}
    model = torchope.fit(logs | {"reward": random.normal(state, 0.1)}, **DISCOUNTED | {"gamma": 0.7})

    def evenly(states):
        return np.full((len(states), 2), 0.5)

    assert not model.evaluate(evenly).warnings
    # Neither the values nor the weights are then right.
    monkeypatch.setattr(
        "torchope.ratio.learner.kernel_ratio", lambda _, features, __: torch.ones(len(features)).double()
    )
    wrong, truth = model.evaluate(evenly, values=Constant), 3 / (1 - 0.7**2)
    assert any("logged returns" in warning.message for warning in wrong.warnings)
    assert wrong.diagnostics["return_gap"] == pytest.approx(abs(wrong.estimate - truth), rel=0.1)
    assert wrong.interval[0] < truth < wrong.interval[1]


@pytest.mark.parametrize("name", STEPPED)
def test_many_copies_step_as_the_task_does(name):
    world, random = task_of(name, pushed=False), np.random.default_rng(0)
    tasks = world._copies(40, random)
    state = np.array([task.state for task in tasks]) + random.normal(size=(40, len(world.kick))) * (
        0.2 if "Cart" in name else 2
    )
    action = random.integers(world._actions, size=40) if world._actions else random.normal(size=(1, 40))
    _, seen, reward, ended = STEPPED[name](world._open(), state.T.copy(), action)
    for place, task in enumerate(tasks):
        task.state = state[place]
        one = task.step(action.T[place].item() if world._actions else action.T[place])
        assert np.allclose(seen.T[place], one[0], atol=1e-4) and (
            reward[place],
            ended[place],
        ) == pytest.approx(one[1:3])
