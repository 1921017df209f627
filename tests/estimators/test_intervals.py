"""Intervals against plain cluster formulas, and their coverage."""

import numpy as np
import pytest
import torch
from scipy import stats

from torchope.estimators.intervals import Errors, cluster_errors
from torchope.features.folds import Clusters


def test_the_standard_error_is_that_of_the_trajectories_means(ward):
    data = ward(trajectories=60, horizon=5).data
    random = np.random.default_rng(0)
    scores, starts = random.normal(size=(60, 5)) + random.normal(size=(60, 1)), random.normal(size=60)
    errors = cluster_errors(Clusters.of(data), torch.tensor(scores.ravel()), torch.tensor(starts), 0.0)
    assert errors.standard_error == pytest.approx(stats.sem(scores.mean(1) + starts))


def test_one_long_trajectory_is_cut_into_stretches(ward):
    scores = np.random.default_rng(0).normal(size=(50, 10))
    clusters = Clusters.of(ward(trajectories=1, horizon=500).data)
    errors = cluster_errors(clusters, torch.tensor(scores.ravel()), torch.ones(1).double(), 0.0)
    assert errors.standard_error == pytest.approx(stats.sem(scores.mean(1)))


def test_even_clusters_give_students_interval_and_one_heavy_cluster_a_wider_one():
    values = np.array([1.0, -1.0] * 5)
    even = Errors(torch.tensor(values / 10), 0.0)
    low, high = stats.t.interval(0.95, 9, 3.0, stats.sem(values))
    assert even.interval(3.0) == pytest.approx((low, high))
    assert even.interval(3.0, slack=1.0) == pytest.approx((low - 1, high + 1))
    heavy = torch.tensor([9.0] + [-1.0] * 9).double()
    heavy = Errors(heavy * even.parts.norm() / heavy.norm(), 0.0)
    assert heavy.standard_error == pytest.approx(even.standard_error)
    assert heavy.interval(3.0)[1] > high + 0.1


def test_differences_are_paired(learned, clinic):
    policies = {"a": clinic.policy, "same": clinic.policy, "near": lambda s: clinic.policy(s, 0.78)}
    comparison = learned.compare(policies)
    same, near, _ = comparison.differences
    low, high = comparison.policies[0].interval
    assert same.estimate == 0 and not same.distinguishable
    assert near.distinguishable and near.estimate == pytest.approx(0.02, abs=0.003)
    assert near.interval[1] - near.interval[0] < (high - low) / 10


@pytest.mark.parametrize("objective", ["average", "episode", "discounted"])
def test_intervals_cover_the_truth_and_are_no_wider_than_the_errors_need(clinic, objective):
    truth = {"average": 0.8, "episode": 0.8 / 0.3, "discounted": 0.8 / (1 - 0.9 * 0.7)}[objective]
    results = []
    for seed in range(30):
        frame = clinic.frame(300, 6, ending=0.3, seed=seed)
        model = clinic.shown(frame.assign(reward=frame.reward + 1), objective=objective, gamma=0.9)
        results.append(model.evaluate(clinic.policy))
    low, high = np.array([result.interval for result in results]).T
    error = np.sqrt(np.mean([(result.estimate - truth) ** 2 for result in results]))
    assert ((low < truth) & (truth < high)).sum() >= 26
    assert (high - low).mean() < 1.5 * 3.92 * error
