"""The closed forms for d against the game written row by row, and against exact ratios."""

import numpy as np
import pytest
import torch
from torch.autograd.functional import hessian, jacobian

from torchope.features.table import DeltaFeatures
from torchope.ratio import chains
from torchope.ratio.kernel import gaussian
from torchope.ratio.kernel.saddle import Ridges
from torchope.ratio.kernel.solution import kernel_ratio
from torchope.ratio.kernel.table import closed_form, sparse_form, table_ridges
from torchope.ratio.moment import Flow

MOMENTS = ("flow", "stationary")


def saddle(moments, sizes, flat, ridges):
    """Five rounds of the game, each ending where its gradient vanishes: one Newton step, as it is quadratic.

    `moments(d, critic)` is M for each row.
    """
    previous, origin = flat, torch.zeros(sum(sizes)).double()

    def game(point):
        d, critic = point.split(sizes)
        value = moments(d, critic).mean() - moments(previous, critic).square().mean() / 4
        penalty = ridges.ratio * (d - ridges.towards * flat).square().sum()
        return value - ridges.critic * critic.square().sum() / 4 + penalty

    for _ in range(5):
        previous = -torch.linalg.solve(hessian(game, origin), jacobian(game, origin))[: sizes[0]]
    return previous


def row_moments(flow, features, moment):
    """The moments for every objective, with the normalisation's critic last."""
    here, there, starts = features(flow.state), features(flow.next_state), features(flow.starts)

    def moments(d, critic):
        h, c = critic[:-1], critic[-1]
        onward = flow.carry * (there @ h) + (1 - flow.carry) * (starts @ h).mean()
        weight = here @ d * flow.ratio
        if moment == "flow":
            return weight * (onward - here @ h) + c * (weight - 1)
        arrival = ((there @ d) * (there @ h)).where(flow.alive > 0, ((starts @ d) * (starts @ h)).mean())
        return weight * onward - arrival + c * (here @ d - 1)

    return moments


def chain(state, next_state, ratio=None, count=None):
    state, next_state = torch.as_tensor(state), torch.as_tensor(next_state)
    ones = torch.ones(len(state)).double()
    ratio, count = (ones if part is None else torch.as_tensor(part).double() for part in (ratio, count))
    return Flow(state[:1], 1.0, state, next_state, ones, count, ratio, ratio**2)


def exact_ratio(logged):
    """The target's long-run share of each state over its share of the logs."""
    tables, states = logged.world.tables, logged.world.indices(logged.logs)[0]
    share = tables.stationary(logged.world.offered(logged.world.default_policies[0])[1]).sum(1)[states]
    return torch.tensor(share) * len(logged.data) / logged.data.state.bincount()


def distance(logged, ratio, other):
    return float((ratio - other)[logged.data.state].square().mean().sqrt())


@pytest.mark.parametrize("name", ["modelwin", "ward"])
@pytest.mark.parametrize("ridge", [1e-8, 1e-2])
def test_the_papers_closed_form_is_its_games_saddle_point(case, name, ridge):
    logged = case(name, trajectories=10, horizon=31)
    flow, size, ridges = logged.flow(), len(logged.data.states), Ridges(ridge, ridge, towards=0.0)

    def moments(d, critic):
        here, there = d[flow.state], d[flow.next_state]
        balance = (flow.ratio * here - there) * critic[flow.next_state]
        return balance + critic[-2] * (here - 1) + critic[-1] * (there - 1)

    plain = saddle(moments, [size, size + 2], torch.ones(size).double(), ridges)
    torch.testing.assert_close(closed_form(flow.pooled(), size, ridges, 2), plain, atol=1e-6, rtol=0)
    assert (closed_form(flow.pooled(), size, ridges, 1) - plain).abs().max() > 1e-4


@pytest.mark.parametrize(("discount", "discharge"), [(1.0, 0.0), (1.0, 0.2), (0.9, 0.2)])
def test_the_table_form_is_the_saddle_point_with_endings_and_discounts(case, discount, discharge):
    logged = case("ward", trajectories=30, horizon=20, discharge=discharge)
    flow, size = logged.flow(discount=discount), len(logged.data.states)
    moments, ridges = row_moments(flow, logged.features, "stationary"), table_ridges(flow)
    plain = saddle(moments, [size, size + 1], torch.ones(size).double(), ridges)
    torch.testing.assert_close(closed_form(flow.pooled(), size, ridges, 1), plain, atol=1e-8, rtol=0)


@pytest.mark.parametrize("moment", MOMENTS)
def test_the_gaussian_form_is_the_saddle_point(case, moment, monkeypatch):
    logged = case("drift", trajectories=10, horizon=30)
    flow, features, rows = logged.flow(discount=0.9), logged.features, len(logged.data)
    flow.alive[29::60] = 0
    ridges = Ridges(gaussian.CRITIC_ROWS / rows, 1 / rows)
    flat = torch.eye(features.width).double()[0]
    plain = saddle(row_moments(flow, features, moment), [len(flat), len(flat) + 1], flat, ridges)
    monkeypatch.setattr(gaussian, "PIECE", 64)
    settled = gaussian.gaussian_ratio(flow, features, moment)
    monkeypatch.setattr(gaussian, "SETTLED", 0.0)
    found = gaussian.gaussian_ratio(flow, features, moment)
    torch.testing.assert_close(found, features(torch.arange(len(found))) @ plain, atol=1e-8, rtol=0)
    torch.testing.assert_close(settled, found, atol=0.02, rtol=0)


@pytest.mark.parametrize(("discount", "discharge"), [(1.0, 0.0), (1.0, 0.2), (0.9, 0.2)])
def test_the_flow_moment_vanishes_for_every_critic(case, discount, discharge):
    logged = case("ward", trajectories=100, discharge=discharge)
    flow, features = logged.flow("full", discount), logged.features
    moments, critics = row_moments(flow, features, "flow"), torch.eye(features.width + 1).double()
    ratio = kernel_ratio(flow, features, "flow")
    assert max(abs(moments(ratio, critic).mean()) for critic in critics) < 1e-9
    assert max(abs(moments(torch.ones_like(ratio), critic).mean()) for critic in critics) > 1e-3


@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.parametrize("name", ["modelwin", "ward"])
def test_the_ratio_nears_the_exact_one(case, name, moment):
    logged = case(name, trajectories=1000)
    ratio, exact = kernel_ratio(logged.flow(), logged.features, moment), exact_ratio(logged)
    # The stationary moment also carries the noise of the sample's mean β, and the bias of the starts.
    assert distance(logged, ratio, exact) < {"flow": 0.04, "stationary": 0.08}[moment]
    assert distance(logged, torch.ones_like(ratio), exact) > 0.15


def test_only_the_flow_moment_allows_for_where_trajectories_start(case):
    logged = case("ward", trajectories=50_000, horizon=2)
    flow, stationary = (
        distance(logged, kernel_ratio(logged.flow(), logged.features, moment), exact_ratio(logged))
        for moment in MOMENTS
    )
    assert flow < stationary / 4


@pytest.mark.parametrize("moment", MOMENTS)
def test_gaussian_features_recover_a_policys_value(case, moment):
    logged = case("drift", trajectories=300)
    flow, reward = logged.flow("full"), logged.data.reward
    weights = kernel_ratio(flow, logged.features, moment)[flow.state] * flow.ratio
    error, plain = (abs(float(w @ reward / w.sum()) - logged.truth) for w in (weights, flow.ratio))
    assert error < min(0.05, plain / 2)


def test_the_sparse_form_agrees_with_the_dense(case):
    logged = case("ward", trajectories=300, discharge=0.1)
    flow, size = logged.flow(discount=0.95).pooled(), len(logged.data.states)
    dense = closed_form(flow, size, table_ridges(flow), 1)
    assert distance(logged, sparse_form(flow, size, table_ridges(flow)), dense) < 0.02
    assert distance(logged, torch.ones_like(dense), dense) > 0.1


@pytest.mark.parametrize("reach", [1, 400], ids=["slow mixing", "quick mixing"])
def test_the_iterative_chain_solve_agrees_with_the_direct(reach, monkeypatch):
    random, size = np.random.default_rng(0), 800
    state = np.arange(size).repeat(30)
    next_state = (state + random.integers(-reach, reach + 1, len(state))) % size
    flow = chain(state, next_state, random.uniform(0.5, 1.5, len(state)))
    direct = kernel_ratio(flow, DeltaFeatures(size), "flow")
    monkeypatch.setattr(chains, "DIRECT_STATES", 0)
    torch.testing.assert_close(kernel_ratio(flow, DeltaFeatures(size), "flow"), direct, atol=1e-3, rtol=1e-3)


def test_a_loop_seen_once_does_not_hold_the_chain_but_a_loop_seen_often_does():
    def share_of_the_loop(rows):
        flow = chain([0, 1, 1, 2], [1, 0, 2, 2], count=[500, 499, 1, rows])
        return float(kernel_ratio(flow, DeltaFeatures(3), "flow")[2]) * rows / (1000 + rows)

    assert share_of_the_loop(1) < 0.01
    assert share_of_the_loop(100) > 0.99


@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.parametrize("seed", range(12))
def test_ragged_logs_give_a_finite_normalised_ratio(moment, seed):
    random, size = np.random.default_rng(seed), 12
    ratio = random.exponential(size=20) * random.choice([0, 1, -0.2], 20, p=[0.4, 0.5, 0.1]) * (seed > 0)
    flow = chain(*random.integers(size, size=(2, 20)), ratio)
    found = kernel_ratio(flow, DeltaFeatures(size), moment)
    assert found.isfinite().all()
    assert found.min() >= 0
    mean = (found[flow.state] * (flow.ratio if moment == "flow" else 1)).mean()
    assert mean == pytest.approx(1) or (found == 1).all()
