"""The benchmark of `improve`: its ceilings, its world with no effect, and its verdicts."""

from itertools import product

import numpy as np
import pytest

from torchope.studies.benchmarks import improving
from torchope.studies.benchmarks.improving.ceilings import GRID, best_value, on_grid
from torchope.worlds import make
from torchope.worlds.tables import Tables


def test_the_ceiling_is_the_best_fixed_choice_or_a_random_one_that_beats_it():
    tables = make("ward").tables
    fixed = max(tables.value(np.eye(2)[list(own)][:, None]) for own in product(range(2), repeat=8))
    assert best_value(tables) == pytest.approx(fixed, abs=1e-6)
    # The action that matches the hidden level pays 2 and flips it. Any fixed choice earns nothing.
    half, flips = np.full(2, 0.5), np.eye(2)[[[1, 0], [1, 0]]].reshape(1, 2, 2, 1, 2)
    chain = (np.ones(1), half, flips, np.full((1, 2, 2), 0.5), np.ones((1, 2, 2, 1)))
    flipping = Tables((0,), (0, 1), (0, 1), *chain, 2 * np.eye(2)[None], np.zeros(1))
    assert best_value(flipping) == pytest.approx(1, abs=1e-4)


def test_a_policy_on_the_grid_takes_the_nearest_points_action():
    actions = np.random.default_rng(0).integers(3, size=len(GRID))
    assert np.array_equal(on_grid(actions)(GRID + np.array([0.05, -0.05])).argmax(1), actions)


def test_no_action_matters_in_the_idle_ward():
    world = improving.IDLE.world
    treat, wait = (world.tables.value(own) for own in world.policies().values())
    assert treat == pytest.approx(wait) and world.tables.behaviour[0, 0, 0] > 0.7


def test_a_trial_is_scored_by_true_values_and_a_refusal_counts_against_it():
    case = improving.WARD.changed(trajectories=200).using(latent="oracle", ratio="kernel")
    record, best = improving.trial(case, 1), best_value(case.world.tables)
    assert [own.met for own in improving.gains("", [record], best, 0.9)] == [True, True]
    assert [own.met for own in improving.gains("", [record, {"refusal": "no"}], best, 0.9)] == [False, False]
    assert improving.honesty("", [record])[0].met
    assert not improving.honesty("", [record | {"truth": record["imitation"]}])[0].met
    assert not improving.honesty("", [record | {"interval": [None, None]}])[1].met
