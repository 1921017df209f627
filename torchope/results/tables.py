"""The tables of values and of pairs, each a heading and then rows of text."""

import re
from collections.abc import Callable

from torchope.results import improvement, parts, wording
from torchope.results.document import Document

Table = list[list[str]]

MOST_POLICIES = 3  # among which a brief table has every pair


def values(document: Document) -> Table:
    """The answer for each policy, and for the logging one."""
    figures = wording.Figures.of(document)
    columns: dict[str, Callable[[Document], str]] = {
        "policy": lambda policy: policy["name"],
        "estimate": lambda policy: figures.number(policy["estimate"]),
        wording.interval_name(document): lambda policy: figures.interval(policy["interval"]),
    }
    if wording.has_bounds(document):
        columns[wording.bounds_name(document)] = lambda policy: _bounds(figures, policy)
    return _table(columns, wording.with_logging(document))


def further(document: Document) -> list[Table]:
    """Those that follow the pairs. The report gives each a section."""
    found = [comparisons(document), parts.curve_table(document), *parts.group_tables(document)]
    return [*found, improvement.departure_table(document)]


def comparisons(document: Document) -> Table:
    """What the other estimators gave, and a simulator's truth."""
    figures, policies = wording.Figures.of(document), document["policies"]
    found = {policy["name"]: _to_compare(policy) for policy in policies}
    names = list(dict.fromkeys(name for known in found.values() for name in known))
    if document.get("identification") == "none":
        # With nothing to adjust for, it is the estimate itself.
        names = [name for name in names if name != "unadjusted"]
    names.sort(key=lambda name: (name.startswith("truth"), name != "unadjusted"))
    rows = [[label, *(figures.number(known.get(name)) for name in names)] for label, known in found.items()]
    return [["to compare", *names], *rows] if names else []


def _to_compare(policy: Document) -> dict[str, float]:
    """Without any estimator that a failed check says to ignore."""
    advice = [check["advice"] for check in policy.get("checks", ()) if not check["passed"]]
    ignoring = " ".join(text for text in advice if re.search(r"\bignore\b", text, re.IGNORECASE))
    found = {name: item["value"] for name, item in policy.get("estimates", {}).items()}
    found |= {"truth": policy.get("truth"), "truth's error": policy.get("truth_error") or None}
    return {name: value for name, value in found.items() if value is not None and f"`{name}`" not in ignoring}


def pairs(document: Document, brief: bool) -> Table:
    """If `brief`, many policies are set against the leader and the logging policy alone."""
    figures, found = wording.Figures.of(document), wording.differences(document)
    leader = wording.leader(document)["name"]
    if document.get("improvement"):
        found = [pair for pair in found if pair["first"] == leader]
    elif brief and len(document["policies"]) > MOST_POLICIES:
        found = [pair for pair in found if {leader, wording.LOGGING} & {pair["first"], pair["second"]}]
    columns: dict[str, Callable[[Document], str]] = {
        "difference": lambda pair: f"{pair['first']} - {pair['second']}",
        "estimate": lambda pair: figures.number(pair["estimate"]),
        wording.interval_name(document): lambda pair: figures.interval(pair["interval"]),
        "": lambda pair: _verdict(document, pair),
        "as a ratio": lambda pair: wording.Figures(decimals=3, digits=4).both(pair.get("ratio")),
    }
    if wording.has_bounds(document):
        columns[wording.bounds_name(document)] = lambda pair: _bounds(figures, pair)
    if wording.has_strengths(document) and (wording.has_bounds(document) or not brief):
        columns["reversing strength"] = lambda pair: _strength(document, pair)
    return _table(columns, sorted(found, key=lambda pair: None in pair["interval"]))


def _verdict(document: Document, pair: Document) -> str:
    if wording.distinguishable(pair):
        return f"{wording.ranked(document, pair)[0]} is better"
    if None not in pair["interval"]:
        return "cannot tell"
    both = [policy for policy in document["policies"] if policy["name"] in (pair["first"], pair["second"])]
    return wording.why_unbounded(document, both)


def _bounds(figures: wording.Figures, entry: Document) -> str:
    return figures.interval(entry["bounds"]["interval"]) if entry.get("bounds") else "-"


def _strength(document: Document, pair: Document) -> str:
    least = pair["reversing_strength"]
    if least is None:
        return f"over {document['bounding']['largest_tried']:g}"
    return "-" if least == 1 else wording.strength(least)


def _table(columns: dict[str, Callable[[Document], str]], entries: list[Document]) -> Table:
    """Without any column that holds no figure."""
    filled = [[name, *map(cell, entries)] for name, cell in columns.items()]
    filled = [column for column in filled if set(column[1:]) - {"-"}]
    return [list(row) for row in zip(*filled, strict=True)]
