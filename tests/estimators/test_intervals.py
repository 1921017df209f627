"""Intervals against plain cluster formulas, and their coverage."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchope
from torchope.features.folds import Clusters
from torchope.inference.interval import BiasBound, Inference
from torchope.inference.sampling import SamplingError, influence_by_cluster


def test_the_standard_error_is_that_of_the_trajectories_means(ward):
    data = ward(trajectories=60, horizon=5).data
    random = np.random.default_rng(0)
    scores, starts = random.normal(size=(60, 5)) + random.normal(size=(60, 1)), random.normal(size=60)
    errors = SamplingError(
        influence_by_cluster(Clusters.of(data), torch.tensor(scores.ravel()), torch.tensor(starts))
    )
    assert errors.standard_error == pytest.approx(stats.sem(scores.mean(1) + starts))


def test_one_long_trajectory_is_cut_into_stretches(ward):
    scores = np.random.default_rng(0).normal(size=(50, 10))
    clusters = Clusters.of(ward(trajectories=1, horizon=500).data)
    errors = SamplingError(
        influence_by_cluster(clusters, torch.tensor(scores.ravel()), torch.ones(1).double())
    )
    assert errors.standard_error == pytest.approx(stats.sem(scores.mean(1)))


def test_even_clusters_give_students_interval_and_one_heavy_cluster_a_wider_one():
    values = np.array([1.0, -1.0] * 5)
    even = SamplingError(torch.tensor(values / 10))
    low, high = stats.t.interval(0.95, 9, 3.0, stats.sem(values))
    assert Inference(3.0, even).interval() == pytest.approx((low, high))
    assert Inference(3.0, even, {"bias": BiasBound()}).interval() == pytest.approx((low - 1, high + 1))
    heavy = torch.tensor([9.0] + [-1.0] * 9).double()
    heavy = SamplingError(heavy * even.influence.norm() / heavy.norm())
    assert heavy.standard_error == pytest.approx(even.standard_error)
    assert Inference(3.0, heavy).interval()[1] > high + 0.1


def test_differences_are_paired(learned, clinic):
    policies = {"a": clinic.policy, "same": clinic.policy, "near": lambda s: clinic.policy(s, 0.78)}
    comparison = learned.compare(policies)
    same, near, _ = comparison.differences
    low, high = comparison.policies[0].interval
    assert same.estimate == 0 and not same.distinguishable
    assert near.distinguishable and near.estimate == pytest.approx(0.02, abs=0.003)
    assert near.interval[1] - near.interval[0] < (high - low) / 10


def test_one_long_trajectory_among_short_ones_is_as_unsure_as_its_rows(clinic):
    """U is drawn afresh, so the same rows tell as much when they are filed as short trajectories."""
    frame = pd.concat([clinic.frame(60, 5), clinic.frame(1, 1500, seed=1).assign(trajectory=60)])
    short = frame.assign(trajectory=np.arange(len(frame)) // 5)
    found, wanted = (clinic.shown(logs).evaluate(clinic.policy).to_dict() for logs in (frame, short))
    assert found["standard_error"] == pytest.approx(wanted["standard_error"], rel=0.25)
    by_trajectory = (frame.reward - frame.reward.mean()).groupby(frame.trajectory).sum()
    assert np.linalg.norm(by_trajectory) / len(frame) < 0.6 * frame.reward.sem()


TRUTHS = {"average": 0.8, "episode": 0.8 / 0.3, "discounted": 0.8 / (1 - 0.9 * 0.7)}
SEEDS, LEAST_COVERED = 40, 109  # for each objective, and of all 120 runs


@pytest.fixture(scope="module")
def runs(clinic):
    """The estimate and the interval's ends, less the truth, [3, objectives, seeds]. No two share logs."""
    found = []
    for seed, (objective, truth) in enumerate(list(TRUTHS.items()) * SEEDS):
        frame = clinic.frame(300, 6, ending=0.3, seed=seed)
        model = clinic.shown(frame.assign(reward=frame.reward + 1), objective=objective, gamma=0.9)
        result = model.evaluate(clinic.policy)
        found.append(np.array([result.estimate, *result.interval]) - truth)
    return np.reshape(found, (SEEDS, len(TRUTHS), 3)).T


def honest(error, low, high):
    """Whether enough cover, and the errors are as small as the intervals say, which tells more a run."""
    scores = 1.96 * error / np.where(error > 0, error - low, high - error)
    covered = ((low < 0) & (high > 0)).sum()
    return covered >= LEAST_COVERED and (scores**2).sum() < stats.chi2.ppf(0.995, error.size)


def test_intervals_cover_the_truth_and_are_no_wider_than_the_errors_need(runs):
    error, low, high = runs
    assert honest(error, low, high) and (((low < 0) & (high > 0)).sum(1) >= 35).all()
    assert ((high - low).mean(1) < 1.5 * 3.92 * np.sqrt((error**2).mean(1))).all()


def test_that_test_fails_intervals_of_85_per_cent(runs):
    error, low, high = runs
    shrink = stats.norm.ppf(0.925) / stats.norm.ppf(0.975)
    assert not honest(error, error + shrink * (low - error), error + shrink * (high - error))
    ideal = np.random.default_rng(0).normal(size=(1000, error.size))
    passed = [np.mean([honest(draw, draw - z, draw + z) for draw in ideal]) for z in (1.96, 1.96 * shrink)]
    assert passed[0] > 0.96 and passed[1] < 0.02


@pytest.mark.parametrize("measured", [False, True])
def test_the_logging_policys_interval_is_that_of_the_mean_where_the_action_decides_the_reward(measured):
    random, rows = np.random.default_rng(0), 2_000
    state, action = (
        random.normal(size=rows) if measured else random.integers(3, size=rows),
        random.integers(2, size=rows),
    )
    reward = 5 * action + 0.3 * random.normal(size=rows)
    logs = {
        "trajectory": range(rows),
        "state": state,
        "action": action,
        "reward": reward,
        "terminal": [1] * rows,
    }
    model = torchope.fit(logs, latent="none", objective="episode")
    found = model.compare([lambda states: np.ones(len(states), int)]).to_dict()["logging"]
    reach = 1.96 * reward.std() / rows**0.5
    assert found["interval"] == pytest.approx([reward.mean() - reach, reward.mean() + reach], abs=reach / 20)
