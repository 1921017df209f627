"""The suite for bounds: its true values, and its verdicts on made-up runs."""

import numpy as np
import pytest

from torchope.studies.benchmarks import bounds, quests
from torchope.studies.benchmarks.cases import WARD


def test_bounds_that_hold_the_truth_still_fail_inside_those_of_longer_logs():
    run = {"strength": 2.0, "truth": 0.0, "bounds": [-1.0, 1.0]}
    held, reached, _ = bounds.judged(WARD, [run] * 4, np.array([[-1.1, 0.9], [-0.9, 0.9]]))
    assert held.met and reached.value == 0.75


def test_a_world_without_confounding_has_strength_1():
    plain, swayed = (WARD.changed(trajectories=5, confounding=own) for own in (0.0, 1.0))
    assert bounds.true_strength(plain, plain.drawn(0)[0]) == pytest.approx(1)
    assert 6 < bounds.true_strength(swayed, swayed.drawn(0)[0]) < np.exp(3.6)


@pytest.mark.parametrize("world", [quests.Lake(), quests.Sparse(states=20)])
def test_a_quests_logs_win_as_often_as_its_tables_say(world, inside):
    rules, rows = world.rules, inside.rows(world.simulate(0))
    moves = np.einsum("ska,skat->st", rules.behaviour, rules.outcome) / rules.outcome.shape[1]
    wins = rules.start @ np.linalg.solve(np.eye(len(moves)) - moves[:, :-2], moves[:, -1])
    assert rows.reward.sum() / world.trajectories == pytest.approx(wins, abs=0.025)
