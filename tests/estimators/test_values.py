"""Values against exact linear solves, and the doubly robust estimate with its models spoiled in turn."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from torchope.diagnostics import sensitivity
from torchope.estimators.doubly_robust import doubly_robust
from torchope.estimators.estimands import LongRun
from torchope.estimators.objective import Objective
from torchope.estimators.values.bellman import Stage
from torchope.estimators.values.kernel import KernelValues
from torchope.estimators.values.learner import ValueLearner
from torchope.estimators.values.table import TableValues
from torchope.features.table import DeltaFeatures
from torchope.latent.known import no_posterior
from torchope.latent.posterior import importance
from torchope.ratio import chains
from torchope.ratio.kernel.solution import kernel_ratio
from torchope.ratio.moment import flow
from torchope.ratio.nodes import Nodes

objectives = pytest.mark.parametrize("name", ["average", "episode", "discounted"])


@pytest.fixture
def logged(ward):
    return ward(trajectories=10_000, horizon=30, discharge=0.2)


def counted_tables(logged):
    """The target's chain, endings and rewards, from plain counts weighted by q."""
    data, full, size = logged.data, logged.posterior.full.numpy(), len(logged.data.states)
    chain, reward = np.zeros((size, size + 1)), np.zeros(size)
    after = np.where(data.terminal, size, data.next_state)
    for state, level, action in np.ndindex(size, 2, 2):
        weight = full[:, level] * ((data.state == state) & (data.action == action)).numpy()
        weight *= float(logged.posterior.prior[level] * logged.target[state, 0, action]) / weight.sum()
        chain[state] += np.bincount(after, weight, size + 1)
        reward[state] += weight @ data.reward.numpy()
    return chain[:, :-1], chain[:, -1], reward, np.bincount(data.starts, minlength=size) / len(data.starts)


def parts(logged, objective):
    data, posterior, target = logged.data, logged.posterior, logged.target
    rows = flow(data, importance(data, posterior.full, posterior.behaviour, target), objective.discount)
    ratio = kernel_ratio(rows, DeltaFeatures(len(data.states)), "flow")
    return target, ratio, TableValues(data, posterior).solve(target, objective)


def scored(data, posterior, target, ratio, values, objective):
    """The doubly robust estimate from these very nuisances."""
    estimand, nodes = LongRun(lambda _: target, objective), Nodes.of(data, posterior, DeltaFeatures(8), 0)
    cost, carry = objective.cost_and_carry(ratio)
    stage = Stage(target, values, values.state_values, values.value * cost, carry)
    ratios = estimand.ratios(nodes, lambda *_: ratio, nodes)
    return doubly_robust(estimand, ValueLearner(data, posterior), [stage], ratios)


@objectives
def test_table_values_solve_the_counted_chain(logged, name):
    chain, ending, reward, start = counted_tables(logged)
    visits = np.linalg.solve(np.eye(8) - (0.9 if name == "discounted" else 1) * chain.T, start)
    assert chain.sum(1) + ending == pytest.approx(1)
    found = TableValues(logged.data, logged.posterior).solve(logged.target, Objective(name, 0.9))
    assert found.value == pytest.approx(
        visits @ reward / (visits.sum() if name == "average" else 1), rel=5e-3
    )
    assert found.visits.numpy() == pytest.approx(visits / visits.sum(), abs=1e-3)
    torch.testing.assert_close(found.q_target @ logged.posterior.prior, found.state_values)


def test_the_iterative_solve_agrees_with_the_direct_one(logged, monkeypatch):
    model, objective = TableValues(logged.data, logged.posterior), Objective("episode", 0.9)
    direct = model.solve(logged.target, objective)
    monkeypatch.setattr(chains, "DIRECT_STATES", 0)
    torch.testing.assert_close(vars(model.solve(logged.target, objective)), vars(direct), atol=1e-6, rtol=0)


@objectives
def test_kernel_values_match_a_linear_system(clinic, name, inside):
    """Every case once, a quarter of them endings. The policy moves the state's mean as m ← m/2 + 0.15."""
    cases = itertools.product(np.linspace(-2, 2, 200), (0, 1), (0, 1), (True, False, False, False))
    frame = pd.DataFrame(cases, columns=["state", "action", "u", "terminal"])
    frame["trajectory"], frame["reward"] = frame.index, 2 + frame.state + frame.action - 2 * frame.u
    frame["next_state"] = (frame.state + frame.action - frame.u) / 2
    model, carry = clinic.shown(frame), 0.75 * (0.9 if name == "discounted" else 1)
    exact = 2.1 / (1 - carry) - 0.3 / (1 - carry / 2)
    target = torch.tensor(clinic.policy(inside.fitted(model).data.states))[:, None]
    found = inside.fitted(model).nuisances.learner.solve(target, Objective(name, 0.9))
    assert found.value == pytest.approx(exact / (4 if name == "average" else 1), rel=2e-3)


@objectives
def test_the_estimate_survives_wrong_values_or_wrong_weights_but_not_both(logged, name):
    objective = Objective(name, 0.9)
    target, ratio, values = parts(logged, objective)
    # A model of other rewards is wrong in w, Q and τ alike.
    data, posterior = logged.data, logged.posterior
    spoiled = replace(data, reward=data.reward + 4.0 * data.action - 1.0 * data.state)
    wrong = TableValues(spoiled, posterior).solve(logged.target, objective)
    flat = posterior.behaviour, torch.ones_like(ratio)

    def miss(weights, model):
        return abs(scored(data, posterior, *weights, model, objective).value / logged.truth(name) - 1)

    assert max(miss((target, ratio), values), miss((target, ratio), wrong), miss(flat, values)) < 0.03
    assert miss(flat, wrong) > 0.15


def test_the_logging_policy_is_worth_the_mean_reward_of_logs_that_end(ward):
    data = ward(trajectories=300, horizon=400, discharge=0.3).data
    assert data.terminal.sum() == 300
    posterior = no_posterior(data, DeltaFeatures(8), 0)
    for name, count in (("average", len(data)), ("episode", 300)):
        objective = Objective(name, 0.9)
        values = TableValues(data, posterior).solve(posterior.behaviour, objective)
        found = scored(data, posterior, posterior.behaviour, torch.ones(8).double(), values, objective)
        assert found.value == pytest.approx(float(data.reward.sum()) / count, rel=1e-3)
        torch.testing.assert_close(found.weights, torch.ones_like(found.weights))


def test_the_sensitivity_is_the_worst_that_moving_the_belief_does(ward):
    logged, objective, error = (
        ward(trajectories=200, horizon=20, discharge=0.2),
        Objective("average", 0.9),
        0.01,
    )
    data, posterior, fixed = logged.data, logged.posterior, parts(logged, objective)
    found = scored(data, posterior, *fixed, objective)

    def shift(levels):
        belief = (1 - error) * posterior.full + error * torch.eye(2).double()[levels]
        moved = replace(posterior, signed=belief)
        return scored(data, moved, *fixed, objective).value - found.value

    fall, rise = sensitivity.slopes(found.gradient, posterior.signed, posterior.prior)
    assert shift(found.gradient.argmin(1)) == pytest.approx(-fall * error)
    assert shift(found.gradient.argmax(1)) == pytest.approx(rise * error)
    assert -fall * error < shift(data.action) < rise * error


def test_the_reversing_error_is_where_the_difference_reaches_zero():
    assert sensitivity.reversing_error(0.2, fall=2.0, rise=9.0) == pytest.approx(0.1)
    assert sensitivity.reversing_error(-0.2, fall=9.0, rise=4.0) == pytest.approx(0.05)
    assert sensitivity.reversing_error(0.2, fall=0.1, rise=9.0) is None


def test_leverage_gives_the_residual_of_a_fit_without_the_row(clinic, inside):
    fitted = inside.fitted(clinic.shown(clinic.frame(10, states=None)))
    data, posterior, myopic = fitted.data, fitted.posterior, Objective("discounted", 0)

    def residual(rows, row):
        learner = KernelValues(rows, posterior, fitted.features, 0)
        values = learner.solve(posterior.behaviour, myopic)
        return data.reward[row] - values.value - posterior.full[row] @ values.q_logged[row], learner.leverage[
            row
        ]

    row = int(fitted.nuisances.learner.leverage.argmax())
    (near, leverage), (far, _) = residual(data, row), residual(data.without(torch.arange(200) == row), row)
    assert leverage > 0.2 and float(near / (1 - leverage)) == pytest.approx(float(far), rel=0.05)
