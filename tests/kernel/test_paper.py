"""The paper's estimator on the paper's worlds."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from torchope._errors import TorchopeError
from torchope._estimators.paper import paper_path


def estimate(logged):
    _, found = paper_path(logged.data, logged.posterior, logged.target)
    return float((found.weights * logged.data.reward).mean())


def test_modelwin_at_a_thousand_trajectories(case):
    errors = [estimate(logged) - logged.truth for logged in (case("modelwin", seed) for seed in range(20))]
    assert np.sqrt(np.mean(np.square(errors))) <= 0.09


def test_a_posterior_with_its_levels_swapped_fails(case):
    logged = case("ward", trajectories=300)
    swapped = replace(logged.posterior, blind=logged.posterior.blind.flip(1))
    assert abs(estimate(logged) - logged.truth) < 0.1
    assert abs(estimate(replace(logged, posterior=swapped)) - logged.truth) > 0.5


@pytest.mark.parametrize("seed", range(5))
def test_one_trajectory_without_overlap_gives_a_number(case, seed):
    assert np.isfinite(estimate(case("gridworld", seed, trajectories=1)))


def test_the_logging_policy_gets_a_flat_ratio(case):
    logged = case("modelwin", trajectories=20)
    ratio, _ = paper_path(logged.data, logged.posterior, logged.posterior.behaviour)
    torch.testing.assert_close(ratio, torch.ones_like(ratio), atol=1e-6, rtol=0)


def test_measurements_are_refused(case):
    with pytest.raises(TorchopeError, match="categories"):
        estimate(case("drift", trajectories=2))
