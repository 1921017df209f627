"""The published designs give their published answers, by their own fields' methods."""

import numpy as np
import pytest

from torchope.studies.benchmarks import published
from torchope.studies.benchmarks.published.designs import cui, diaz, one_less, zivich
from torchope.studies.benchmarks.published.rivals import (
    bootstrapped,
    proximal_regression,
    sequential_regression,
)


@pytest.mark.parametrize(("design", "gain"), [(zivich, -1), (cui, 2)])
def test_proximal_regression_finds_the_gain_and_a_difference_of_means_does_not(design, gain):
    table = design(100_000, 0)
    assert np.diff(proximal_regression(table, np.arange(2))) == pytest.approx(gain, abs=0.05)
    assert abs(table.groupby("action")["reward"].mean().diff()[1] - gain) > 0.4


def test_sequential_regression_finds_what_one_less_earns_in_the_simulator():
    truth = 4 * diaz(100_000, 0, intervene=True)["reward"].mean()
    table = diaz(30_000, 0)
    states, actions, rewards = (
        table[name].to_numpy().reshape(-1, 4) for name in ("state", "action", "reward")
    )
    assert sequential_regression(states, actions, rewards[:, -1], one_less) == pytest.approx(truth, abs=0.01)
    assert abs(rewards.sum(1).mean() - truth) > 0.02
    assert sequential_regression(states, actions, rewards[:, -1], np.copy) == pytest.approx(
        rewards.sum(1).mean()
    )


def test_the_bootstrap_of_a_mean_gives_the_usual_interval():
    values = np.random.default_rng(0).normal(size=400)
    ((mean, low, high),) = bootstrapped(lambda at: values[at].mean(keepdims=True), 400, 0)
    assert mean == values.mean() and high - low == pytest.approx(3.92 * values.std() / 20, rel=0.1)


def test_a_run_is_judged_beside_its_rival():
    error, covered, rival, width, warned = published.judge("cui", [published.CASES["cui"][0](0)])
    assert covered.value == rival.value == 1 and warned.value == 0
    assert 0.7 < width.value < 1.5 and error.value > 0
