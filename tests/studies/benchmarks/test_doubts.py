"""The suites for rewards and for bounds: their true values, and their verdicts on made-up runs."""

from dataclasses import replace

import numpy as np
import pytest

from torchope.studies.benchmarks import bounds, coverage, quests, rewards
from torchope.studies.benchmarks.cases import WARD
from torchope.studies.benchmarks.trials import Outcome, Sample


@pytest.mark.parametrize("payout", rewards.PAYOUTS)
def test_each_payout_keeps_the_mean_that_the_true_value_counts_on(payout):
    draw = rewards.PAYOUTS[payout][1]
    assert draw(np.random.default_rng(0), np.full(1_000_000, 0.3)).mean() == pytest.approx(0.3, rel=0.06)


def test_a_paid_case_pays_its_own_rewards_and_keeps_its_own_runs(inside):
    case = rewards.Paid("ward", {"trajectories": 5}, {"latent": "oracle"})
    logs, target = case.drawn(0)
    assert (
        set(inside.rows(inside.fitted(case.fit(logs, 0)).logs).reward) <= {0, 1}
        and 0.0009 < target.truth < 0.0011
    )
    assert case.job(print, 0).name != replace(case, payout="pareto").job(print, 0).name


@pytest.mark.parametrize(
    ("reach", "verdicts"), [(0.5, [False, True]), (1.0, [True, True]), (3.0, [True, False])]
)
def test_intervals_fail_when_too_narrow_or_too_wide(reach, verdicts):
    runs = [
        [Outcome("a", 0, {"headline": own}, own - reach, own + reach, [])] for own in np.linspace(-1, 1, 50)
    ]
    assert [figure.met for figure in rewards.judged(Sample(WARD, runs, []))[:2]] == verdicts


def test_bounds_that_hold_the_truth_still_fail_inside_those_of_longer_logs():
    run = {"strength": 2.0, "truth": 0.0, "bounds": [-1.0, 1.0]}
    held, reached, _ = bounds.judged(WARD, [run] * 4, np.array([[-1.1, 0.9], [-0.9, 0.9]]))
    assert held.met and reached.value == 0.75


def test_a_world_without_confounding_has_strength_1():
    plain, swayed = (WARD.changed(trajectories=5, confounding=own) for own in (0.0, 1.0))
    assert bounds.true_strength(plain, plain.drawn(0)[0]) == pytest.approx(1)
    assert 6 < bounds.true_strength(swayed, swayed.drawn(0)[0]) < np.exp(3.6)


@pytest.mark.parametrize(("error", "met"), [(0.3, True), (0.4, False)])
def test_opposite_biases_of_two_policies_do_not_cancel(error, met):
    run = [
        Outcome(name, 0, {"headline": own}, own - 1, own + 1, [])
        for name, own in (("a", error), ("b", -error))
    ]
    assert coverage.bias(Sample(WARD, [run] * 3, [])).met == met


@pytest.mark.parametrize("world", [quests.Lake(), quests.Sparse(states=20)])
def test_a_quests_logs_win_as_often_as_its_tables_say(world, inside):
    rules, rows = world.rules, inside.rows(world.simulate(0))
    moves = np.einsum("ska,skat->st", rules.behaviour, rules.outcome) / rules.outcome.shape[1]
    wins = rules.start @ np.linalg.solve(np.eye(len(moves)) - moves[:, :-2], moves[:, -1])
    assert rows.reward.sum() / world.trajectories == pytest.approx(wins, abs=0.025)
