"""The arithmetic that turns runs into verdicts, on runs made up so that the answer is known."""

import json
import math
from dataclasses import replace

import pytest

from torchope.studies.benchmarks import alarms, coverage, drift, figures
from torchope.studies.benchmarks.cases import WARD
from torchope.studies.benchmarks.peers import comparison as peers
from torchope.studies.benchmarks.trials import Outcome, Sample, refusals


def outcome(error, reach=1.0, warnings=(), truth=5.0, unadjusted=0.0):
    ends = (None, None) if reach is None else (truth + error - reach, truth + error + reach)
    return Outcome(
        "treat", truth, {"headline": truth + error, "unadjusted": unadjusted}, *ends, list(warnings)
    )


def sample(*outcomes):
    return Sample(WARD, [[one] for one in outcomes], [])


@pytest.mark.parametrize(("misses", "met"), [(4, True), (5, False)])
def test_coverage_turns_at_26_of_30(misses, met):
    runs = sample(*[outcome(0.5)] * (30 - misses), *[outcome(-1.5)] * misses)
    covered, _ = coverage.judged(runs, coverage.NEEDED[30])
    assert (covered.measured, covered.target, covered.met) == (f"{30 - misses} of 30", "≥ 26", met)


@pytest.mark.parametrize(("reach", "excess", "met"), [(0.98, 1.0, True), (1.96, 2.0, False)])
def test_width_is_set_against_the_rmse(reach, excess, met):
    _, width = coverage.judged(sample(outcome(0.1, reach), outcome(-0.7, reach)), 0.9)
    assert (width.value, width.met) == (pytest.approx(excess), met)


def test_coverage_takes_one_policy_from_each_run_in_turn():
    hit, miss = outcome(0), replace(outcome(3), policy="wait")
    covered, _ = coverage.judged(Sample(WARD, [[hit, miss], [hit, miss], [hit], [miss], [hit]], []), 0.9)
    assert covered.measured == "3 of 5 (misses: treat 0, wait 2)"


def test_an_unbounded_interval_covers_but_is_too_wide():
    judged = coverage.judged(sample(outcome(9, None), outcome(0.1)), 0.9)
    assert [figure.met for figure in judged] == [True, False]
    assert json.loads(json.dumps(figures.as_json(judged), allow_nan=False))[1]["value"] is None


def test_a_run_that_stopped_counts_against_coverage_and_is_listed():
    runs = Sample(WARD, [[outcome(0)], []], ["The loss is not finite."])
    assert coverage.judged(runs, 0.9)[0].measured == "1 of 2"
    assert runs.warned("overlap") == 0
    (listed,) = refusals([runs, sample(outcome(0))])
    assert listed.met is False and "not finite" in listed.measured


def test_nothing_measured_meets_no_target():
    assert not figures.at_most("", sample().rmse(), 1).met
    assert not figures.at_most("", sample(outcome(0)).rmse("paper"), 1).met
    assert not figures.often("", 0, 0, 0.9).met
    assert not figures.seldom("", 0, 0, 0.1).met


def test_a_silent_miss_is_past_twice_the_half_width_and_unwarned():
    runs = sample(outcome(1.9), outcome(-2.1), outcome(2.1, warnings=["overlap"]), outcome(50, None))
    assert [one.silent_miss for one in runs.outcomes()] == [False, True, False, False]
    assert alarms.silent_misses("", [runs]).measured == "1 of 4"


def test_a_fault_needs_every_policy_to_warn_and_a_false_alarm_only_one():
    warned = outcome(0, warnings=["overlap"])
    runs = Sample(WARD, [[warned, warned], [warned, outcome(0)], [outcome(0), outcome(0)]], [])
    assert (runs.warned("overlap"), runs.warned("persistence")) == (1, 0)
    assert alarms.false_alarms("", [runs]).measured == "2 of 3"


def test_healthy_cases_count_once_and_hold_no_planted_fault():
    plan = alarms.healthy_plan()
    names = [str(case) for case, _ in plan]
    assert len(set(names)) == len(names)
    assert not set(names) & {str(case) for _, case in alarms.FAULTS}
    assert dict(zip(names, plan, strict=True))["`drift`"][1] == 30


def test_ranking_backwards():
    better = outcome(0, truth=2, unadjusted=1)
    assert drift.ranked_backwards(better, outcome(0, truth=1, unadjusted=1.1))
    assert not drift.ranked_backwards(better, outcome(0, truth=1, unadjusted=0.9))


def curve(truth, *values):
    points = [
        {"steps": step, "seconds": 10.0 * step, "estimates": {"peer": value}}
        for step, value in enumerate(values, 1)
    ]
    return {"truth": truth, "curve": points}


def test_a_peer_gets_its_lowest_error_at_the_first_time_that_it_comes_near():
    # Each run is exact at some length, but one length has to serve both.
    runs = [curve(1, 1, 5, 1.21, 1.2, math.nan), curve(2, 5, 2, 2.21, 1.8, 2)]
    assert peers.best_points(runs) == [peers.Point("peer", pytest.approx(0.2), 30, 3)]


@pytest.mark.parametrize(
    ("error", "seconds", "share", "met"),
    [
        (1, 1, 0.1, True),
        (1, 3, 0.1, False),
        (2.1, 1, 0.1, False),
        (0.19, 99, None, True),
        (0.21, 1, None, False),
    ],
)
def test_verdict_against_the_best_peer(error, seconds, share, met):
    assert (
        peers.verdict("", peers.Point("ours", error, seconds), peers.Point("peer", 2, 20), share).met is met
    )


@pytest.mark.parametrize(("peer", "seconds"), [(3, 1), (2.5, 2), (0.5, 4)])
def test_our_time_is_that_of_the_first_length_with_the_peers_error_or_else_the_last(peer, seconds):
    ours = [peers.Point("ours", error, time) for error, time in ((3, 1), (1, 2), (2, 4))]
    assert peers.first_to_reach(ours, peers.Point("peer", peer, 20)).seconds == seconds


def test_tables():
    rows = [figures.at_most("`a` | b", 0.25, 0.1, "one\ntwo"), figures.noted("c", 1234.5)]
    assert figures.as_markdown(rows).splitlines()[2:] == [
        r"| `a` \| b | 0.250 (one two) | ≤ 0.1 | NO |",
        "| c | 1,234 |  |  |",
    ]
    assert figures.as_text(rows).splitlines()[1] == "a | b    0.250 (one two)  <= 0.1  NO"
