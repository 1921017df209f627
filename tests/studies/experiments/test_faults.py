"""The noise planted in the posterior, and the bound for a confounder that persists."""

from itertools import product

import numpy as np
import pytest
import torch

from torchope.studies.experiments.bound import bound_terms, smoothed
from torchope.studies.experiments.measuring import measure
from torchope.studies.experiments.noise import noisy_posterior
from torchope.studies.experiments.plan import Run
from torchope.studies.experiments.tables import TERMS
from torchope.worlds import make

Z = torch.arange(2000).repeat(2)
BLIND = torch.tensor([0.3, 0.7], dtype=torch.float64).expand(len(Z), 2)


def measured(kind, level=None, trajectories=100):
    return measure(Run(kind, {"name": "modelwin"}, 0.1, trajectories, 0, level))


def test_rows_with_the_same_z_share_their_noise():
    noisy, _ = noisy_posterior(BLIND, [Z // 50, Z % 50], 1.0, seed=0)
    assert torch.equal(noisy[:2000], noisy[2000:])
    assert len(noisy[:, 0].unique()) == 2000
    torch.testing.assert_close(noisy.sum(1), torch.ones(len(Z)).double())


def test_small_noise_has_the_asd_of_the_delta_method():
    noisy, asd = noisy_posterior(BLIND, [Z], 0.01, seed=0)
    assert asd == pytest.approx(0.01 * 0.3 * 0.7 * np.hypot(0.3, 0.7), rel=0.02)
    assert asd == pytest.approx(float(noisy[:, 0].std()), rel=0.05)


def test_a_certain_posterior_stays_certain():
    certain = torch.eye(2).double()
    noisy, asd = noisy_posterior(certain, [Z[:2]], 2.0, seed=0)
    assert torch.equal(noisy, certain)
    assert asd == 0


@pytest.mark.parametrize(("fault", "none", "some"), [("noise", 0.0, 1.0), ("alpha", 1.0, 0.0)])
def test_without_its_fault_a_run_is_that_of_the_first_experiment(fault, none, some):
    first = measured("baselines")["estimates"]
    for method in ("paper", "direct", "doubly_robust"):
        assert measured(fault, none)["estimates"][method] == pytest.approx(first[method], abs=1e-7)
        assert measured(fault, some)["estimates"][method] != pytest.approx(first[method], abs=1e-3)


def test_smoothing_is_a_sum_over_every_path_of_the_confounder():
    random = np.random.default_rng(0)
    trajectory, likelihood = np.array([0, 0, 0, 0, 1, 2, 2]), random.random((7, 3))
    prior, succession = random.dirichlet(np.ones(3)), random.dirichlet(np.ones(3), 3)
    plain = np.zeros((7, 3))
    for rows in (np.flatnonzero(trajectory == number) for number in range(3)):
        for path in map(list, product(range(3), repeat=len(rows))):
            chance = prior[path[0]] * succession[path[:-1], path[1:]].prod()
            plain[rows, path] += chance * likelihood[rows, path].prod()
    found = smoothed(likelihood, trajectory, prior, succession)
    np.testing.assert_allclose(found, plain / plain.sum(1, keepdims=True))


def test_the_bounds_terms_on_one_row_by_hand():
    world = make("modelwin")
    row = map(np.array, ([0], [1], [0], [[0.3, 0.7]], [2.0], [0.5]))
    terms = bound_terms(world.tables, world.offered(0.1)[1], *row)
    # State 1 pays 12 or 14, and the two policies reach it with these chances.
    exact = (0.87 - 0.4 * 0.27) / (0.87 - 0.4 * 0.87)
    assert terms == pytest.approx(
        {"posterior_term": 0, "ratio_term": 14 * (2 - exact), "imbalance_term": 2 * 1.5 * 13.4}
    )


def test_the_bound_grows_with_persistence_and_covers_the_error():
    independent, persistent = (measured("alpha", alpha, 1000) for alpha in (1.0, 0.0))
    assert independent["posterior_term"] < 1e-12
    assert persistent["posterior_term"] > 1
    assert persistent["truth"] != pytest.approx(independent["truth"], abs=0.01)
    for run in (independent, persistent):
        assert abs(run["estimates"]["paper"] - run["truth"]) < sum(run[term] for term in TERMS)
