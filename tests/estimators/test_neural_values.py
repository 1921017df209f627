"""Values on a network's features: when it is trained, when it is chosen, and what it is worth."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchope
from torchope.base.settings import Settings
from torchope.estimators.estimands import Horizon
from torchope.estimators.objective import Objective
from torchope.estimators.values.implied import implied_ratio
from torchope.estimators.values.kernel import KernelValues
from torchope.estimators.values.neural import module
from torchope.estimators.values.neural.features import gain, scattered
from torchope.estimators.values.neural.network import DISCOUNTS, LOGGING, Goals
from torchope.estimators.values.neural.unexplained import unexplained
from torchope.estimators.values.table import TableValues
from torchope.features import kernels
from torchope.features.kernels import as_gaussian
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
    with patch.object(module, "LEAST_STEPS", 400):
        return model, model.evaluate(policy), folder


def test_sharp_values_are_learned_and_shown(sharp, inside):
    model, result, folder = sharp
    assert (
        inside.fitted(model).nuisances.network.trial.chosen
        and inside.fitted(model).nuisances.network.trial.gain > 0.15
    )
    assert result.interval[0] < TRUTH < result.interval[1] < result.interval[0] + 0.4
    assert abs(model.evaluate(policy, values="kernel").estimate - TRUTH) > 2 * abs(result.estimate - TRUTH)
    events = EventAccumulator(str(folder / "tensorboard")).Reload()
    first, *_, last = events.Scalars("values/held_out_squared_error")
    assert last.value < first.value


def test_one_network_serves_every_objective_and_belief(sharp, monkeypatch, inside):
    model, fitted = sharp[0], inside.fitted(sharp[0])
    monkeypatch.setattr(module, "teach", None)
    # The first step pays nothing on average.
    assert model.evaluate(policy, objective="horizon", horizon=5).estimate == pytest.approx(
        4 * TRUTH, rel=0.15
    )
    assert model.evaluate(policy, objective="discounted", gamma=0.8).estimate == pytest.approx(
        4 * TRUTH, rel=0.15
    )
    other = replace(fitted.nuisances, posterior=replace(fitted.posterior))
    assert other.chosen(fitted.settings).features is fitted.nuisances.network.trial.features


def test_nothing_is_trained_where_the_fixed_features_do(monkeypatch):
    model, trained = fit(pairs(sharp=False, trajectories=100)), module.teach
    monkeypatch.setattr(module, "teach", None)
    usual = model.evaluate(policy).estimate
    assert usual == model.evaluate(policy, values="kernel").estimate
    monkeypatch.setattr(module, "teach", trained)
    monkeypatch.setattr(module, "LEAST_STEPS", 20)
    assert model.evaluate(policy, values="neural").estimate != usual == model.evaluate(policy).estimate


def test_columns_that_matter_only_in_pairs_are_found_among_many(inside):
    fitted = inside.fitted(fit(pairs(idle=40, trajectories=150)))
    found = unexplained(fitted.nuisances.learner, fitted.clusters.of_row, 0)
    assert found.shown and (found.scale[: 2 * PAIRS] == 1).all() and (found.scale[2 * PAIRS :] < 1).sum() > 30


def test_features_that_only_memorise_gain_nothing_on_held_out_rows(sharp, inside):
    fitted = inside.fitted(sharp[0])
    noise = torch.randn(len(fitted.features.points), 200, generator=seeded())
    own = fitted.features
    wider = replace(own, points=torch.cat([own.points, noise], 1), table=torch.cat([own.table, noise], 1))
    found = gain(fitted.nuisances.learner, wider, fitted.data.reward, fitted.data.trajectory < 60, 0)
    assert found < -0.02


def test_the_goals_are_each_policys_bellman_backup(ward):
    logged = ward(trajectories=10_000, horizon=30, discharge=0.2)
    data, posterior, rows = logged.data, logged.posterior, torch.arange(200)
    goals = Goals.of(data, posterior)
    q = torch.randn(len(data.states), 2, 2, 1, generator=seeded()).expand(-1, -1, -1, 8)
    found = goals.at(lambda state: q[state], rows)[:, 0].double()
    worth = (posterior.behaviour * q[..., 0]).sum(2) @ posterior.prior
    reward = ((data.reward - data.reward.mean()) / data.reward.std())[rows]
    expected = 0.19**0.5 * reward + 0.9 * (worth[data.next_state] * ~data.terminal)[rows]
    assert found[:, 0].allclose(reward, atol=1e-4) and found[:, LOGGING].allclose(expected, atol=1e-4)
    later = (found[:, :4] - (1 - goals.discount[:4] ** 2).sqrt() * reward[:, None]) / torch.tensor(DISCOUNTS)
    going = later[~data.terminal[rows]]
    assert (going[:, 2] < going[:, 1]).all() and (going[:, 1] < going[:, 3]).all()


@pytest.mark.parametrize("name", ["average", "episode", "discounted"])
def test_the_implied_ratio_is_a_tables_own(ward, name):
    logged, objective = ward(trajectories=1_000, horizon=30, discharge=0.2), Objective(name, 0.8)
    data = logged.data
    features = as_gaussian(torchope.features.state_features(data), data)
    found = implied_ratio(KernelValues(data, logged.posterior, features, 0), logged.target, objective)
    visits = TableValues(data, logged.posterior).solve(logged.target, objective).visits
    assert (found * data.presence / len(data)).allclose(visits, atol=0.003)
    assert not (data.presence / len(data)).allclose(visits, atol=0.02)


def test_a_confounder_that_lasts(clinic, monkeypatch, inside):
    monkeypatch.setattr(module, "LEAST_STEPS", 20)
    frame = clinic.frame(100, states=None, sticky=0.7, ending=0.05)
    model = clinic.fit(frame, kind="discrete", levels=2, lasts=True)
    assert inside.fitted(model).posterior.memory == 2
    found = model.evaluate(clinic.policy, values="neural").estimate
    assert found == pytest.approx(clinic.truth, abs=0.15) and found != model.evaluate(clinic.policy).estimate


def test_scattered_points_reach_the_rare_ones():
    points = torch.cat([0.01 * torch.randn(1_000, 2, generator=seeded()), 9 * torch.eye(2)])
    assert {1_000, 1_001} < set(scattered(points, 4, 0).tolist())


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
