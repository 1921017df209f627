"""Suites that others have replaced. Their names, and their cases' names, lead to what measures the same."""

from collections.abc import Sequence

# Each with the suite that replaces it, and that suite's cases. With none, it is all of them.
SUITES: dict[str, tuple[str, list[str]]] = {
    "overview": ("published", []),
    "proximal": ("published", ["zivich", "cui", "demand"]),
    "accuracy": ("random", ["table"]),
    "drift": ("random", ["measured"]),
    "coverage": ("random", []),
    "warnings": ("random", []),
    "departures": ("random", []),
    "rewards": ("random", ["heavy-tails"]),
    "labels": ("random", ["labelled"]),
}
CASES: dict[str, dict[str, str]] = {
    "departures": {
        **dict.fromkeys(("clean", "follows-state", "reads-state", "shared-error"), "table"),
        **dict.fromkeys(("lasts", "trait", "baseline", "follows-dose", "moving", "everything"), "lasting"),
        **dict.fromkeys(("three-levels", "two-confounders", "charted"), "levels"),
        "graded": "graded",
        "sways": "roles",
        "not-markov": "memory",
    },
    "labels": dict.fromkeys(
        ("at-random", "picked", "picked-lasting", "by-rule", "by-rule-misled"), "labelled"
    ),
}


def successor(suite: str, cases: Sequence[str]) -> tuple[str, list[str]]:
    """The suite and the cases to run when these are asked for."""
    if suite not in SUITES:
        return suite, list(cases)
    name, usual = SUITES[suite]
    renamed = CASES.get(suite, {})
    return name, list(dict.fromkeys(renamed[case] for case in cases if case in renamed)) or usual
