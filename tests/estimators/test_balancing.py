"""The balancing weights against the paper's n × n quadratic programme."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize

from torchope.estimators.balancing import design as balancing_design
from torchope.estimators.balancing.weights import balance

SMALL = {
    "modelwin": {"trajectories": 3, "horizon": 20},
    "gridworld": {"trajectories": 3, "horizon": 25, "behavior": 0.3},
    "ward": {"trajectories": 4, "horizon": 15},
    "drift": {"trajectories": 4, "horizon": 15},
}


def some_ratio(logged):
    return 0.2 + 2 * torch.rand(len(logged.data.states), generator=torch.Generator().manual_seed(1)).double()


def kernel(logged):
    """K((S_i, u), (S_j, v)) as [i, u, j, v], and λ."""
    state, same_level = logged.data.state, torch.eye(len(logged.posterior.prior)).double()[None, :, None]
    if logged.data.discrete:
        return 0.5 * (state[:, None] == state)[:, None, :, None] + 0.5 * same_level, 1e-3
    values = logged.features(state)
    return (values @ values.T)[:, None, :, None] * same_level, 1.0


def programme(logged, ratio):
    """G, g and C of the paper's theorem on the weights, and the ridge's part of G."""
    data, phi, n = logged.data, logged.posterior.blind, len(logged.data)
    k, ridge = kernel(logged)
    target = logged.target.expand(-1, phi.shape[1], -1)[data.state]
    wanted = ratio[data.state, None, None] * phi[:, :, None] * target
    same_action = data.action[:, None] == data.action
    G = same_action * torch.einsum("iu,iujv,jv->ij", phi, k, phi) + ridge * torch.eye(n).double()
    g = torch.einsum("iu,iujv,jvi->i", phi, k, wanted[:, :, data.action])
    return G / n**2, g / n**2, torch.einsum("iua,iujv,jva->", wanted, k, wanted) / n**2, ridge / n**2


def weigh(logged, ratio, simplex=False):
    return balance(logged.data, logged.posterior, logged.target, ratio, logged.features, simplex)


@pytest.fixture(scope="module", params=SMALL)
def logged(request, case):
    return case(request.param, **SMALL[request.param])


def test_weights_are_those_of_the_dense_solve(logged):
    ratio = some_ratio(logged)
    G, g, _, _ = programme(logged, ratio)
    weights = weigh(logged, ratio).weights
    assert weights.dtype == torch.float64
    torch.testing.assert_close(weights, torch.linalg.solve(G, g), atol=1e-8, rtol=1e-8)
    assert (weigh(logged, torch.ones_like(ratio)).weights - weights).abs().max() > 0.1


@pytest.mark.parametrize("simplex", [False, True])
def test_imbalance_is_the_root_of_the_objective_without_its_ridge(logged, simplex):
    ratio = some_ratio(logged)
    G, g, constant, ridge = programme(logged, ratio)
    found = weigh(logged, ratio, simplex)
    W = found.weights
    assert found.imbalance**2 == pytest.approx(float(W @ G @ W - 2 * g @ W + constant - ridge * W @ W), 1e-4)


def test_simplex_weights_are_those_of_a_general_solver(logged):
    ratio, n = some_ratio(logged), len(logged.data)
    G, g = (part.numpy() * n**2 for part in programme(logged, ratio)[:2])
    general = optimize.minimize(
        lambda W: (W @ G @ W - 2 * g @ W, 2 * (G @ W - g)),
        np.ones(n),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(0, np.inf),
        constraints=optimize.LinearConstraint(np.ones(n), n, n),
        options={"ftol": 1e-13, "maxiter": 2000},
    )
    weights = weigh(logged, ratio, simplex=True).weights.numpy()
    assert weights.min() >= 0
    assert weights.mean() == pytest.approx(1)
    np.testing.assert_allclose(weights, general.x, atol=2e-3)
    assert np.abs(weigh(logged, ratio).weights.numpy() - general.x).max() > 0.05


def test_simplex_weights_meet_the_optimality_conditions_without_overlap(case):
    logged = case("gridworld", trajectories=4)
    ratio = some_ratio(logged) ** 4
    G, g, _, _ = programme(logged, ratio)
    weights = weigh(logged, ratio, simplex=True).weights
    gradient = (G @ weights - g) * len(weights) ** 2
    assert 0 < (weights == 0).sum() < len(weights)
    assert (gradient[weights > 0] - gradient.min()).max() < 1e-6


def test_streaming_in_pieces_changes_nothing(logged, monkeypatch):
    ratio = some_ratio(logged)
    whole = weigh(logged, ratio)
    monkeypatch.setattr(balancing_design, "PIECE_VALUES", 100)
    monkeypatch.setattr(balancing_design, "CACHED_VALUES", 0)
    torch.testing.assert_close(weigh(logged, ratio).weights, whole.weights, atol=1e-8, rtol=1e-8)


def test_weights_do_not_read_the_reward(logged):
    ratio = some_ratio(logged)
    other = replace(
        logged,
        data=replace(logged.data, reward=logged.data.reward.flip(0)),
        posterior=replace(logged.posterior, full=logged.posterior.full.flip(0)),
    )
    assert torch.equal(weigh(other, ratio).weights, weigh(logged, ratio).weights)


def test_the_bias_bound_holds_for_a_reward_in_the_kernel_class(case):
    logged = case("gridworld", trajectories=5, labeled=1.0)
    data, ratio = logged.data, some_ratio(logged)
    means = torch.tensor(logged.world.tables.reward[0])
    wanted = ratio[data.state] * torch.einsum(
        "iu,iua,ua->i", logged.posterior.blind, logged.target[data.state], means
    )
    found = weigh(logged, ratio, simplex=True)
    assert 1e-3 < abs((found.weights * data.reward - wanted).mean()) <= found.bias_bound
