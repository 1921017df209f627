"""A result in a terminal."""

import re

import pytest

from torchope.results.display import WIDTH
from torchope.results.wording import Figures


def rows(result):
    return [re.split(r" {3,}", line) for line in str(result).splitlines()]


def test_the_table_holds_every_estimator_and_each_verdict(document, opened):
    comparison = opened(document)
    assert rows(comparison)[0] == ["treat is better than wait by 1.030 (95% interval: 0.970 to 1.090)."]
    for row in (
        ["policy", "estimate", "95% interval"],
        ["treat", "-2.410", "[-2.450, -2.370]"],
        ["wait", "-3.440", "[-3.480, -3.400]"],
        ["logging policy", "-2.430", "[-2.460, -2.400]"],
        ["to compare", "unadjusted", "balanced", "paper", "truth"],
        ["treat", "-4.100", "-2.430", "-2.340", "-2.400"],
        ["wait", "-2.100", "-3.460", "-3.370", "-3.430"],
        ["treat - wait", "1.030", "[0.970, 1.090]", "treat is better"],
        ["treat - logging policy", "0.020", "[-0.030, 0.070]", "cannot tell"],
        ["wait - logging policy", "-1.010", "[-1.060, -0.960]", "the logging policy is better"],
    ):
        assert row in [found[: len(row)] for found in rows(comparison)]


def test_the_plot_puts_each_interval_about_its_estimate(document, opened):
    document["policies"][0] |= {"estimate": 1.0, "interval": [0.5, None]}
    document["policies"][1] |= {"estimate": -1.0, "interval": [-3.0, 3.0]}
    treat, wait = (line for line in str(opened(document)).splitlines() if "-o-" in line)
    low, high = wait.index("|"), wait.rindex("|")
    places = [wait.index("-o-") + 1, treat.index("|"), treat.index("-o-") + 1]
    assert [6 * (place - low) / (high - low) - 3 for place in places] == pytest.approx([-1, 0.5, 1], abs=0.2)
    assert treat.endswith("->") and len(treat) > len(wait)


def test_one_policy_prints_without_the_others(document, opened):
    wait = opened(document).policies[1]
    assert ["wait", "-3.440"] in [row[:2] for row in rows(wait)]
    assert "treat" not in str(wait)


@pytest.mark.parametrize(
    ("objective", "endings", "hinted"),
    [("average", 3, True), ("average", 0, False), ("discounted", 3, False)],
)
def test_endings_under_the_default_objective_get_a_hint(document, objective, endings, hinted, opened):
    document["objective"], document["logging"]["endings"] = objective, endings
    assert ("objective=episode" in str(opened(document))) == hinted


def test_a_warning_that_policies_share_is_printed_once(document, opened):
    for policy in document["policies"]:
        policy["warnings"] = [{"code": "identification", "message": "Add a proxy."}]
    text = str(opened(document))
    assert text.count("Add a proxy.") == 1
    assert "Warning (identification): Add a proxy." in text


def test_many_policies_wrap_to_the_terminal(document, opened):
    names = [f"policy_{number:02}" for number in range(12)]
    document["policies"] = [document["policies"][0] | {"name": name} for name in names]
    document["differences"] = []
    comparison = opened(document)
    assert max(map(len, str(comparison).splitlines())) <= WIDTH
    assert [row[0] for row in rows(comparison) if row[1:2] == ["-2.410"]] == names


def test_a_name_cannot_steer_the_terminal(document, opened):
    document["policies"][0] |= {"name": "a\x1b[2J\rb", "warnings": [{"code": "overlap", "message": "\x07"}]}
    text = str(opened(document))
    assert not set(text) & set("\x1b\r\x07")
    assert r"a\x1b[2J\rb" in text


@pytest.mark.parametrize("scale", [1e-12, 1e-5, 1, 1e4, 1e13])
@pytest.mark.parametrize("offset", [0, 1e3, 1e6])
def test_an_interval_never_prints_as_a_point(document, scale, offset):
    low, high = ends = [scale * (offset + 1), scale * (offset + 1.1)]
    document["policies"] = [document["policies"][0] | {"estimate": (low + high) / 2, "interval": ends}]
    shown = [float(Figures.of(document).number(end)) for end in ends]
    assert shown == pytest.approx(ends, rel=0, abs=(high - low) / 10)
