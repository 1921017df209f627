"""The paper's estimator on the paper's worlds."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from torchope.base.errors import TorchopeError
from torchope.estimators.paper import paper_path
from torchope.worlds import make


def estimate(logged):
    _, found = paper_path(logged.data, logged.posterior, logged.target)
    return float((found.weights * logged.data.reward).mean())


def test_modelwin_at_a_thousand_trajectories(case):
    errors = [estimate(logged) - logged.truth for logged in (case("modelwin", seed) for seed in range(20))]
    assert np.sqrt(np.mean(np.square(errors))) <= 0.09


def modelwin_limit(features):
    """The estimate and the imbalance from unlimited logs, under the kernel with these features [S, K, F]."""
    world = make("modelwin")
    tables, policy = world.tables, world.offered(0.1)[1]
    logged = tables.stationary(tables.behaviour)
    joint = np.einsum("su,sua,suat->satu", logged, tables.behaviour, tables.transition)
    state, action, _ = seen = joint.sum(3).nonzero()
    phi = joint[seen] / joint[seen].sum(1, keepdims=True)
    design = np.einsum("zu,zuf,za->afz", phi, features[state], np.eye(2)[action]).reshape(-1, len(phi))
    goal = np.einsum("su,sua,suf->af", tables.stationary(policy), policy, features).ravel()
    mass = np.linalg.lstsq(design, goal)[0]
    return mass @ (phi * tables.reward[state, :, action]).sum(1), np.linalg.norm(design @ mass - goal)


def test_on_modelwin_the_additive_kernel_is_biased_and_the_full_one_cannot_be_balanced(case):
    additive = np.concatenate([np.eye(3)[:, None].repeat(2, 1), np.eye(2)[None].repeat(3, 0)], 2)
    assert modelwin_limit(additive) == pytest.approx((3.4524, 0), abs=1e-4)
    assert modelwin_limit(np.eye(6).reshape(3, 2, 6)) == pytest.approx((3.5413, 0.0551), abs=1e-4)
    assert estimate(case("modelwin", trajectories=10_000, labeled=0.0)) == pytest.approx(3.4524, abs=0.035)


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
