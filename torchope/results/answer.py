"""The one sentence with which every result opens."""

import re

from torchope.results import wording
from torchope.results.document import Document

_UNDECIDED = "the logs cannot tell"


def sentence(document: Document) -> str:
    policies = document["policies"]
    judged = wording.bounded(policies)
    if document.get("improvement"):
        clause, judged = _of_improvement(document), policies[:2] * document["improvement"]["shown"]
    elif not judged:
        clause = _unanswered(document)
    else:
        clause = _of_one(document, judged[0]) if len(judged) == 1 else _of_many(document, judged)
        if len(judged) < len(policies):
            clause = f"{_unanswered(document)}; that aside, {clause}"
    if _UNDECIDED not in clause and any(policy.get("warnings") for policy in judged):
        clause += ", but there are reasons for doubt"
    # A policy's name keeps its case.
    return re.sub(r"^(the|there|no) ", lambda word: word[0].capitalize(), clause) + "."


def _unanswered(document: Document) -> str:
    policies = [policy for policy in document["policies"] if None in policy["interval"]]
    names = wording.listed([policy["name"] for policy in policies])
    cause = wording.why_unbounded(document, policies, "them" if policies[1:] else "it")
    return f"there is no reliable answer for {names}, because {cause}"


def _of_improvement(document: Document) -> str:
    pair = document["differences"][0]
    if document["improvement"]["shown"]:
        return f"the improved policy is better than the imitation by {_lead(document, pair)}"
    cause = wording.why_unbounded(document, document["policies"][:2])
    return "no gain over the imitation can be shown" + f", because {cause}" * (None in pair["interval"])


def _of_one(document: Document, policy: Document) -> str:
    value = _with_interval(document, policy["estimate"], policy["interval"])
    standing = _against_logs(
        document, policy, ", better than the logging policy", ", worse than the logging policy"
    )
    return f"the {wording.quantity(document)} of {policy['name']} is {value}{standing}"


def _of_many(document: Document, judged: list[Document]) -> str:
    best = wording.leader(document)
    others = [policy for policy in judged if policy is not best]
    rivals = [policy["name"] for policy in others if not _beaten(document, policy, best)]
    left = wording.listed([best["name"], *rivals], "or")
    if len(rivals) == len(others):
        choice = f"which of {len(judged)} policies is best" if others[1:] else f"whether {left} is better"
        cause = ", as they hold too little to learn the confounder from" * wording.are_bounds(document)
        return f"{_UNDECIDED} {choice}{cause}"
    behind = _against_logs(document, best, "", ", though the logging policy does better")
    if others[1:]:
        return f"{left} is the best of {len(judged)} policies{behind}"
    (pair,) = wording.deciding(document)
    return f"{left} is better than {others[0]['name']} by {_lead(document, pair)}{behind}"


def _beaten(document: Document, policy: Document, best: Document) -> bool:
    """Among many, `ruled_out` allows for their number. Older documents lack it."""
    if len(wording.bounded(document["policies"])) > 2 and "ruled_out" in policy:
        return policy["ruled_out"]
    pair = wording.between(document, policy["name"], best["name"])
    return pair is not None and wording.distinguishable(pair)


def _against_logs(document: Document, policy: Document, ahead: str, behind: str) -> str:
    """Whichever clause the logs bear out."""
    pair = wording.between(document, policy["name"], wording.LOGGING)
    if pair is None or not wording.distinguishable(pair):
        return ""
    return ahead if wording.sign(document) * pair["estimate"] > 0 else behind


def _lead(document: Document, pair: Document) -> str:
    """The size of a difference, whichever policy came first."""
    ends = pair["interval"]
    if pair["estimate"] < 0:
        ends = [None if end is None else -end for end in reversed(ends)]
    return _with_interval(document, abs(pair["estimate"]), ends)


def _with_interval(document: Document, value: float, ends: list[float | None]) -> str:
    figures = wording.Figures.of(document)
    return f"{figures.number(value)} ({wording.interval_name(document)}: {figures.span(ends)})"
