"""The opening sentence, the warnings that follow it, and what is left out."""

from dataclasses import asdict
from itertools import combinations

import pytest

from torchope.diagnostics import checks
from torchope.results import answer, tables
from torchope.results.display import as_text
from torchope.results.notices import Notice, notices
from torchope.results.report.page import render

UNLOGGED = "{} of its steps are unlogged. Log more."
UNBOUNDED = {"interval": [None, None], "distinguishable": False}


def warn(policy, code, *messages):
    policy["warnings"] += [{"code": code, "message": message} for message in messages]


def unbound(document, place):
    name = document["policies"][place]["name"]
    document["policies"][place]["interval"] = [None, None]
    for pair in document["differences"] + document["logging"]["differences"]:
        if name in (pair["first"], pair["second"]):
            pair |= UNBOUNDED


def everywhere(document):
    return [
        " ".join(text.split())
        for text in (as_text(document), render(document), render(document, "notebook.html"))
    ]


@pytest.fixture
def many(document):
    """Policies a to d, from the best to the worst."""
    policy, pair = document["policies"][0], document["differences"][0]
    document["policies"] = [
        policy | {"name": name, "estimate": -place, "warnings": [], "ruled_out": place > 0}
        for place, name in enumerate("abcd")
    ]
    document["differences"] = [pair | {"first": a, "second": b} for a, b in combinations("abcd", 2)]
    return document


def test_the_sentence_of_two_policies_follows_the_figures(document):
    better = "treat is better than wait by 1.030 (95% interval: 0.970 to 1.090)"
    assert answer.sentence(document) == f"{better}."
    assert answer.sentence(document | {"prefer": "lower"}).startswith("wait is better than treat by 1.030")
    document["differences"][0] |= {
        "first": "wait",
        "second": "treat",
        "estimate": -1.03,
        "interval": [-1.09, -0.97],
    }
    assert answer.sentence(document) == f"{better}."
    warn(document["policies"][1], "a_later_code", "Take care.")
    assert answer.sentence(document) == f"{better}, but there are reasons for doubt."
    document["differences"][0] |= {"interval": [-2.1, 0.1], "distinguishable": False}
    assert answer.sentence(document) == "The logs cannot tell whether treat or wait is better."


def test_the_sentence_says_when_the_logging_policy_does_better(document, opened):
    treat, wait = (" ".join(str(policy).split("\n\n")[0].split()) for policy in opened(document).policies)
    assert treat == "The average reward per step of treat is -2.410 (95% interval: -2.450 to -2.370)."
    assert wait.endswith("), worse than the logging policy.")
    document["logging"]["differences"][0] |= {"estimate": -1, "interval": [-2, -0.5], "distinguishable": True}
    assert answer.sentence(document).endswith("), though the logging policy does better.")


def test_the_sentence_of_many_names_those_not_ruled_out(many):
    assert answer.sentence(many) == "a is the best of 4 policies."
    many["policies"][2]["ruled_out"] = False
    assert answer.sentence(many) == "a or c is the best of 4 policies."
    for policy in many["policies"]:
        policy["ruled_out"] = False
    assert answer.sentence(many) == "The logs cannot tell which of 4 policies is best."


def test_a_printout_of_many_keeps_to_the_leaders_pairs(many):
    assert [row[0] for row in tables.pairs(many, brief=True)[1:]] == ["a - b", "a - c", "a - d"]
    assert "c - d" in render(many) and "c - d" not in as_text(many)


@pytest.mark.parametrize(
    ("code", "why"), [("overlap", "the logs cover {} too poorly"), (None, "too few rows bear on {}")]
)
def test_an_unbounded_interval_says_why_and_never_leads(document, code, why):
    unbound(document, 0)
    if code:
        warn(document["policies"][0], code, "Thin.")
    assert answer.sentence(document).startswith(
        f"There is no reliable answer for treat, because {why.format('it')}; that aside, the average reward "
        "per step of wait is -3.440"
    )
    for text in everywhere(document):
        assert text.count(why.format("treat")) == 2 and "cannot tell" not in text
    unbound(document, 1)
    assert (
        answer.sentence(document)
        == f"There is no reliable answer for treat and wait, because {why.format('them')}."
    )


def test_warnings_that_differ_in_their_figures_are_said_once(many):
    for policy, share in zip(many["policies"], ("29.2%", "1,900", "2e-05"), strict=False):
        warn(policy, "overlap", UNLOGGED.format(share))
    for text in everywhere(many):
        assert text.count("Log more.") == text.count("(overlap") == 1 and "for a, b and c" in text
        assert (
            "29.2% of its steps are unlogged. That is for a, against 1,900 for b and 2e-05 for c. Log" in text
        )


def test_different_causes_keep_their_policies_and_share_their_cure(document):
    warn(document["policies"][0], "overlap", UNLOGGED.format("5%"))
    warn(document["policies"][1], "overlap", "One row carries it. Log more.")
    paragraphs = ["For treat: 5% of its steps are unlogged.", "For wait: One row carries it.", "Log more."]
    assert notices(document, "warnings") == [Notice("overlap", "", paragraphs)]


@pytest.mark.parametrize("message", ["The group '{}' is thin.", "Check proxy_{}.", "Row {} is odd."])
def test_no_message_is_lost_for_looking_like_another(document, message):
    for policy in document["policies"]:
        warn(policy, "data", message.format(1), message.format(2))
    (notice,) = notices(document, "warnings")
    assert notice.paragraphs == [message.format(1), message.format(2)]


@pytest.mark.parametrize(
    ("tests", "shown"),
    [
        (checks.balance_checks(0.0, 0.0, 1.0), {"balanced", "paper"}),
        (checks.balance_checks(1.0, 0.0, 1.0), {"paper"}),
        (checks.balance_checks(0.0, 1.0, 1.0), {"paper"}),
        ([checks.assumptions_check()], set()),
    ],
)
def test_a_figure_that_a_check_says_to_ignore_is_left_out(document, tests, shown):
    document["policies"][0]["checks"] = [asdict(test) for test in tests]
    for text in everywhere(document):
        assert {
            name
            for name, value in (("balanced", "-2.430"), ("paper", "-2.340"))
            if value in text.split("to compare")[1]
        } == shown
        assert "-3.460" in text and "-4.100" in text
