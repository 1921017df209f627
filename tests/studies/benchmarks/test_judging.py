"""The arithmetic that turns runs into verdicts, on runs made up so that the answer is known."""

import json
import math
from dataclasses import asdict

import pytest

from torchope.studies.benchmarks import figures, random_worlds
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


def judged(*outcomes):
    return random_worlds.judge([{"outcomes": list(map(asdict, outcomes)), "span": 10.0, "seconds": 1.0}])


@pytest.mark.parametrize(("misses", "met"), [(2, False), (3, True), (7, True), (8, False)])
def test_coverage_may_be_neither_too_low_nor_too_high(misses, met):
    covered, *_ = judged(*[outcome(0.5)] * (100 - misses), *[outcome(-1.5)] * misses)
    assert (covered.measured, covered.met) == (f"{100 - misses} of 100", met)


@pytest.mark.parametrize(("reach", "excess"), [(0.98, 1.0), (1.96, 2.0)])
def test_width_is_set_against_the_rmse(reach, excess):
    assert sample(outcome(0.1, reach), outcome(-0.7, reach)).excess_width() == pytest.approx(excess)


def test_an_interval_that_is_unbounded_or_spans_the_rewards_covers_but_is_too_wide():
    covered, _, wide, *_ = judged(outcome(9, None), outcome(0.1, 4.6), outcome(0.1, 4.4), outcome(0.1))
    assert (covered.value, wide.value, wide.met) == (1, 0.5, False)
    width = figures.at_most("", sample(outcome(9, None)).excess_width(), 1.5)
    assert json.loads(json.dumps(figures.as_json([width]), allow_nan=False))[0]["value"] is None


def test_a_run_that_stopped_is_listed():
    (listed,) = refusals([Sample(WARD, [[outcome(0)], []], ["The loss is not finite."]), sample(outcome(0))])
    assert listed.met is False and "not finite" in listed.measured


def test_nothing_measured_meets_no_target():
    assert not figures.at_most("", sample().rmse(), 1).met
    assert not figures.at_most("", sample(outcome(0)).rmse("paper"), 1).met
    assert not figures.often("", 0, 0, 0.9).met
    assert not figures.seldom("", 0, 0, 0.1).met


def test_a_silent_miss_is_past_twice_the_half_width_and_unwarned():
    runs = sample(outcome(1.9), outcome(-2.1), outcome(2.1, warnings=["overlap"]), outcome(50, None))
    assert [one.silent_miss for one in runs.outcomes()] == [False, True, False, False]
    assert judged(*runs.outcomes())[1].value == 0.25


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


def test_tables():
    rows = [figures.at_most("`a` | b", 0.25, 0.1, "one\ntwo"), figures.noted("c", 1234.5)]
    assert figures.as_markdown(rows).splitlines()[2:] == [
        r"| `a` \| b | 0.250 (one two) | ≤ 0.1 | NO |",
        "| c | 1,234 |  |  |",
    ]
    assert figures.as_text(rows).splitlines()[1] == "a | b    0.250 (one two)  <= 0.1  NO"
