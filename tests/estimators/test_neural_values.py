"""Q as a network of the action: when it is trained, when it is chosen, and what it is worth."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchope
from torchope.base.settings import Settings
from torchope.estimators.doubly_robust import doubly_robust
from torchope.estimators.estimands import Horizon, LongRun
from torchope.estimators.objective import Objective
from torchope.estimators.values.learner import node_shares
from torchope.estimators.values.neural import module, trial
from torchope.estimators.values.neural.actions import Options, logged_actions
from torchope.estimators.values.neural.last_layer import NetworkValues, Trunk
from torchope.estimators.values.neural.network import Goals, ValueNetwork
from torchope.estimators.values.neural.unexplained import unexplained
from torchope.estimators.values.table import TableValues
from torchope.features import kernels, state_features
from torchope.model import nuisances
from torchope.model.estimation import estimate
from torchope.worlds import make

PAIRS, CHANCE = 4, 0.9
# Action 1 gives one pair of the next state the same sign, and action 0 opposite signs.
TRUTH = (2 * CHANCE - 1) * np.abs(np.tanh(4 * np.random.default_rng(0).normal(size=10**6))).mean() ** 2


def pairs(sharp=True, idle=0, trajectories=300, steps=20):
    """Logs that pay for pairs of columns with the same sign, or else for the columns themselves."""
    random, shape = np.random.default_rng(0), (trajectories, steps)
    states, action = random.normal(size=(*shape, 2 * PAIRS + idle)), random.integers(2, size=shape)
    first, second = states[..., :PAIRS], states[..., PAIRS : 2 * PAIRS]
    turned = np.arange(PAIRS) == random.integers(PAIRS, size=(*shape, 1))
    turned[:, 0] = False
    first[turned] = (np.abs(first) * np.sign(second) * (2 * np.roll(action, 1, 1)[..., None] - 1))[turned]
    paid = np.tanh(4 * first) * np.tanh(4 * second) if sharp else first
    columns = {"action": action, "reward": paid.sum(2) + 0.2 * random.normal(size=shape)}
    columns |= {f"state_{j}": 10.0 ** (j % 9 - 4) * own for j, own in enumerate(np.moveaxis(states, 2, 0))}
    return {"trajectory": np.arange(trajectories).repeat(steps)} | {n: c.ravel() for n, c in columns.items()}


def seeded():
    return torch.Generator().manual_seed(0)


def policy(states):
    return np.tile([1 - CHANCE, CHANCE], (len(states), 1))


def fit(logs, **options):
    """The last action tells which pairs agree, so history would do the network's work."""
    with patch("torchope.model.fitting.find_history", lambda *_, **__: ()):
        return torchope.fit(logs, latent="none", ratio="kernel", **options)


@pytest.fixture(scope="module")
def sharp(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharp")
    model = fit(pairs(), folder=folder)
    with patch.object(trial, "MOST_STEPS", 1_000):
        return model, model.evaluate(policy), folder


def test_sharp_values_are_learned_and_shown(sharp, inside):
    model, result, folder = sharp
    found = inside.fitted(model).nuisances.network.trial
    assert found.chosen and result.diagnostics["network_gain"] == found.gain > 0.15
    assert result.interval[0] < TRUTH < result.interval[1] < result.interval[0] + 0.4
    assert abs(model.evaluate(policy, values="kernel").estimate - TRUTH) > 2 * abs(result.estimate - TRUTH)
    events = EventAccumulator(str(folder / "tensorboard")).Reload()
    first, *_, last = events.Scalars("values/held_out_squared_error")
    assert last.value < first.value


def test_one_network_serves_every_objective_and_belief(sharp, monkeypatch, inside):
    model, fitted = sharp[0], inside.fitted(sharp[0])
    monkeypatch.setattr(module, "teach", None)
    monkeypatch.setattr(nuisances, "_looking_ahead", lambda *_: nuisances.AVERAGE_DISCOUNT)
    # The first step pays nothing on average.
    assert model.evaluate(policy, objective="horizon", horizon=5).estimate == pytest.approx(
        4 * TRUTH, rel=0.15
    )
    assert model.evaluate(policy, objective="discounted", gamma=0.8).estimate == pytest.approx(
        4 * TRUTH, rel=0.15
    )
    other = replace(fitted.nuisances, posterior=replace(fitted.posterior))
    assert other.chosen(fitted.settings).learner.trunk is fitted.nuisances.network.trial.trunk


def test_nothing_is_trained_where_the_fixed_features_do(monkeypatch):
    model, trained = fit(pairs(sharp=False, trajectories=100)), module.teach
    monkeypatch.setattr(module, "teach", None)
    usual = model.evaluate(policy).estimate
    assert usual == model.evaluate(policy, values="kernel").estimate
    monkeypatch.setattr(module, "teach", trained)
    monkeypatch.setattr(trial, "MOST_STEPS", 20)
    assert model.evaluate(policy, values="neural").estimate != usual == model.evaluate(policy).estimate


def test_targets_are_trained_together_in_any_order(monkeypatch):
    model, taught, trained = fit(pairs(sharp=False, trajectories=30)), [], module.teach
    monkeypatch.setattr(trial, "MOST_STEPS", 20)
    monkeypatch.setattr(module, "teach", lambda *given: taught.append(given[0]) or trained(*given))
    both = {"often": policy, "seldom": lambda states: policy(states)[:, ::-1]}
    first, second = (model.compare(dict(order(both.items())), values="neural") for order in (iter, reversed))
    assert [len(one.goals.policies) for one in taught] == [3] * 3
    assert first.policies[0].estimate == second.policies[1].estimate


def test_columns_that_matter_only_in_pairs_are_found_among_many(inside):
    fitted = inside.fitted(fit(pairs(idle=40, trajectories=150)))
    found = unexplained(fitted.nuisances.learner, fitted.clusters.of_row, 0)
    assert found.shown and (found.scale[: 2 * PAIRS] == 1).all() and (found.scale[2 * PAIRS :] < 1).sum() > 30


def test_what_only_memorises_gains_nothing_on_held_out_rows(sharp, inside):
    fitted = inside.fitted(sharp[0])
    reward, held_out = fitted.data.reward, fitted.data.trajectory < 60
    memorised = reward.where(~held_out, reward.roll(1))[:, None]
    assert trial.gain(fitted.nuisances.learner, memorised, reward, held_out, 0) < -0.02
    assert trial.gain(fitted.nuisances.learner, reward[:, None], reward, held_out, 0) == 1


class Cells(nn.Module):
    """An indicator of each state and action, with which the network is a table."""

    def __init__(self, states):
        super().__init__()
        self.states = states

    def forward(self, inputs):
        state, action = inputs.split([self.states, inputs.shape[1] - self.states], 1)
        return 10.0 * ((state > 0)[:, :, None] & (action > 0)[:, None]).flatten(1)


def as_table(data, posterior, target):
    features = state_features(data)
    shares, policies = (
        node_shares(data, posterior, features),
        [Options.of(data, posterior.behaviour), Options.of(data, target)],
    )
    goals = Goals.of(data, posterior, policies, logged_actions(data), shares, 0.9)
    network = ValueNetwork(
        features.points, features.points[0], goals, Cells(len(data.states))
    ).requires_grad_(False)
    heads = {policies[0].key: 0 * network.heads()[0].double()}
    return goals, network, NetworkValues(data, posterior, Trunk(network, goals.taken, heads), shares)


def test_the_goals_are_each_policys_bellman_backup(ward):
    logged = ward(trajectories=1_000, horizon=30, discharge=0.2)
    data, posterior, rows = logged.data, logged.posterior, torch.arange(200)
    goals, network, _ = as_table(data, posterior, logged.target)
    network.by_level.normal_(std=0.02, generator=seeded())
    states = torch.arange(len(data.states))
    q = network(network.inputs(states, goals.policies[0].at(states))).double()
    for head, target in enumerate((posterior.behaviour, logged.target)):
        worth = (target * q[:, :, head].mT).sum(2) @ posterior.prior
        expected = goals.paid[rows] + 0.9 * (worth[data.next_state] * ~data.terminal)[rows]
        assert goals.at(network, rows, 0.0 * rows)[:, head, 0].double().allclose(expected, atol=1e-4)


@pytest.mark.parametrize("name", ["average", "episode", "discounted", "horizon"])
def test_on_indicators_the_last_layer_is_a_table(ward, name):
    logged, objective = ward(trajectories=1_000, horizon=30, discharge=0.2), Objective(name, 0.8)
    data, posterior, target = logged.data, logged.posterior, logged.target
    learners = as_table(data, posterior, target)[2], TableValues(data, posterior)
    estimand = Horizon(lambda _: target, 4) if name == "horizon" else LongRun(lambda _: target, objective)
    # d is wrong here, so the rewards' weights must come from the solve.
    ratios = [torch.ones(len(data.states)).double()] * estimand.stage_count
    found = doubly_robust(estimand, learners[0], estimand.stages(learners[0]), ratios)
    model = nuisances.Nuisances(posterior, data, state_features(data), 0)
    exact = estimate(model, estimand, Settings(objective=name, horizon=4))
    assert estimand.plug_in(learners[0]) == pytest.approx(exact.value, rel=0.02)
    assert torch.stack([found.influence, exact.influence]).corrcoef()[0, 1] > 0.9
    assert float(found.influence.norm() / exact.influence.norm()) == pytest.approx(1, abs=0.15)
    if name != "horizon":
        visits, ratio = (
            learners[1].solve(target, objective).visits,
            learners[0].implied_ratio(target, objective),
        )
        assert (ratio * data.presence / len(data)).allclose(visits, atol=0.003)
        assert not (data.presence / len(data)).allclose(visits, atol=0.02)


def steering(parts, rows=3_000):
    """One step, which costs the square of how far each part of the action misses the state."""
    random = np.random.default_rng(0)
    state = random.normal(size=rows)
    action = state[:, None] + random.normal(size=(rows, parts))
    columns = {f"action_{part}": own for part, own in enumerate(action.T)}
    return columns | {"state": state, "reward": -((action[:, -1] - state) ** 2), "terminal": state < np.inf}


@pytest.mark.parametrize("parts", [5, 12])
def test_the_network_reads_the_very_doses_of_many_columns(parts, monkeypatch):
    monkeypatch.setattr(trial, "MOST_STEPS", 400)

    def exact(states):
        return np.tile(states, parts)

    def shaky(states):
        return torch.distributions.Normal(torch.tensor(exact(states)), 0.7)

    model = fit(steering(parts), objective="episode")
    # The grid's moments are a blurred policy's, so they may neither call for the game nor warn.
    monkeypatch.setattr("torchope.ratio.learner.RatioLearner.at_fault", None)
    found = model.compare([exact, shaky], values="neural", ratio="game").policies
    assert "moment_violation" not in found[0].diagnostics
    assert [result.estimate for result in found] == pytest.approx([0, -0.49], abs=0.15)
    if parts > 9:
        with pytest.raises(torchope.TorchopeError, match="Only the value network"):
            model.evaluate(exact, values="kernel")
        with pytest.raises(torchope.TorchopeError, match="must be code that names its amounts"):
            model.evaluate(lambda states, natural: natural)


def test_the_users_own_network_is_trained(monkeypatch):
    monkeypatch.setattr(trial, "MOST_STEPS", 20)
    logs = pairs(sharp=False, trajectories=30)
    model = fit(logs, networks={"values": lambda inputs: nn.Linear(inputs, 12)})
    result = model.evaluate(policy)
    assert model._fitted.nuisances.chosen(model._settings).learner.width == 13
    assert result.interval[0] < 0 < result.interval[1]
    with pytest.raises(torchope.TorchopeError, match=r"network for values must return \[n, width\]"):
        fit(logs, networks={"values": nn.Flatten(0)}).evaluate(policy)


def test_a_confounder_that_lasts(clinic, monkeypatch, inside):
    monkeypatch.setattr(trial, "MOST_STEPS", 20)
    frame = clinic.frame(100, states=None, sticky=0.7, ending=0.05)
    model = clinic.fit(frame, kind="discrete", levels=2, lasts=True)
    assert inside.fitted(model).posterior.memory == 2
    found = model.evaluate(clinic.policy, values="neural").estimate
    assert found == pytest.approx(clinic.truth, abs=0.15) and found != model.evaluate(clinic.policy).estimate


def test_a_horizon_works_out_each_states_features_once(measured, monkeypatch, inside):
    fitted, calls, gaussian = inside.fitted(measured), [], kernels.gaussian
    bare = replace(fitted.nuisances, features=replace(fitted.features.second_opinion(), table=None))
    learner, horizon = bare.learner, Horizon(lambda _: bare.posterior.behaviour, 6)
    monkeypatch.setattr(kernels, "gaussian", lambda *both: calls.append(1) or gaussian(*both))
    held = estimate(bare, horizon, Settings(values="kernel")).value
    assert len(calls) == 1 and learner.features.table is None
    monkeypatch.setattr(nuisances, "HELD_VALUES", 0)
    assert estimate(bare, horizon, Settings(values="kernel")).value == pytest.approx(held) and len(calls) > 18


def test_categories_have_no_neural_values(model):
    with pytest.raises(torchope.TorchopeError, match="values=neural needs states with measurements"):
        model.evaluate(np.full((2, 2), 0.5), values="neural")


def test_every_eddy_follows_the_thrust_and_pays(inside):
    logs = inside.rows(make("drift", eddies=4, dimensions=3, trajectories=100).simulate(0))
    here, there, thrust = logs.states[logs.state, 2:], logs.states[logs.next_state, 2:], logs.action - 1
    for column in range(5):
        beside = np.sign(here[:, (column + 1) % 4])
        pairs = (there[:, column], thrust * beside), (logs.reward, np.sign(here[:, column]) * beside)
        assert [np.corrcoef(*pair)[0, 1] > 0.1 for pair in pairs] == [column < 4] * 2
