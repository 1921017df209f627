"""The paper's baselines: their definitions, their solver, and their limits."""

import numpy as np
import pytest
import torch
from scipy import optimize, sparse

from torchope.estimators.baselines import quadratic
from torchope.estimators.baselines.imputed import baselines, outcome_estimates
from torchope.estimators.paper import paper_path

NAMES = ("direct", "doubly_robust", "ips", "black_box")


def estimates(logged, seed=0):
    ratio, found = paper_path(logged.data, logged.posterior, logged.target)
    return baselines(logged.data, logged.posterior, logged.target, ratio, found.weights, seed)


def errors(case, name, seeds, **settings):
    runs = (case(name, seed, **settings) for seed in range(seeds))
    table = [[estimates(run)[method] - run.truth for method in NAMES] for run in runs]
    return np.sqrt(np.square(table).mean(0))


@pytest.mark.parametrize(("name", "bound"), [("modelwin", 0.07), ("ward", 0.025)])
def test_each_converges_where_nothing_is_hidden(case, name, bound):
    few, many = (errors(case, name, 3, labeled=1.0, trajectories=size) for size in (10, 2000))
    assert (many < bound).all()
    assert (many < few / 3).all()


def test_each_is_biased_where_the_confounder_is_hidden(case):
    assert (errors(case, "ward", 1, trajectories=1000) > 0.1)[[0, 2, 3]].all()


def test_the_outcome_estimates_are_the_papers_sums(case):
    logged = case("modelwin", trajectories=5)
    data, phi, target = logged.data, logged.posterior.blind, logged.target
    generator = torch.Generator().manual_seed(0)
    level = torch.multinomial(phi, 1, generator=generator)[:, 0]
    ratio, weights = (torch.rand(size, generator=generator).double() for size in (3, len(data)))
    mean = {
        (s, u, a): float(data.reward[(data.state == s) & (level == u) & (data.action == a)].mean())
        for s, u, a in np.ndindex(3, 2, 2)
    }
    direct = correction = 0.0
    for i, (s, action) in enumerate(zip(data.state.tolist(), data.action.tolist(), strict=True)):
        direct += ratio[s] * sum(phi[i, u] * target[s, u, a] * mean[s, u, a] for u, a in np.ndindex(2, 2))
        correction += weights[i] * (data.reward[i] - sum(phi[i, u] * mean[s, u, action] for u in range(2)))
    assert outcome_estimates(data, phi, level, target, ratio, weights) == pytest.approx(
        {"direct": float(direct) / len(data), "doubly_robust": float(direct + correction) / len(data)}
    )


@pytest.mark.parametrize("path", [{}, {"MOST_PIVOTS": 0}, {"DENSE_UNKNOWNS": 0}], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_the_quadratic_programme_matches_a_general_solver(path, seed, monkeypatch):
    for name, value in path.items():
        monkeypatch.setattr(quadratic, name, value)
    random = np.random.default_rng(seed)
    own, left, right = (random.normal(size=shape) for shape in ((15, 12), (15, 4), (4, 12)))
    mass, matrix = random.uniform(0.5, 1.5, 12), own - left @ right
    general = optimize.minimize(
        lambda w: np.square(matrix @ w).sum(),
        np.ones(12) / mass.sum(),
        method="SLSQP",
        bounds=optimize.Bounds(0, np.inf),
        constraints=optimize.LinearConstraint(mass, 1, 1),
        options={"ftol": 1e-14},
    )
    found = quadratic.least_imbalance(*map(sparse.csr_array, (own, left, right)), mass)
    assert (general.x < 1e-9).any()
    np.testing.assert_allclose(found, general.x, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("gridworld", {"trajectories": 1}),
        ("gridworld", {"trajectories": 1, "behavior": 0.3}),
        ("modelwin", {"trajectories": 12, "horizon": 1}),
        ("ward", {"trajectories": 5, "discharge": 0.3}),
    ],
)
def test_thin_logs_give_numbers_and_weighted_means_stay_among_the_rewards(case, name, settings):
    for seed in range(4):
        logged = case(name, seed, **settings)
        found, rewards = estimates(logged), logged.data.reward
        assert np.isfinite(list(found.values())).all()
        assert all(rewards.min() - 1e-9 <= found[key] <= rewards.max() + 1e-9 for key in ("ips", "black_box"))


def test_the_seed_decides_the_draws(case):
    logged = case("ward", trajectories=10)
    assert estimates(logged, 1) == estimates(logged, 1) != estimates(logged, 2)
