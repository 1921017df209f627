"""Each warning or note once, however many policies carry it."""

import re
from collections import Counter
from dataclasses import dataclass

from torchope.results.document import Document
from torchope.results.wording import listed

# Digits within a name, a key or quotes are no figure.
_FIGURE = re.compile(r"(?<![\w.'`=-])-?\d+(?:[.,]\d+)*(?:e[+-]?\d+)?%?(?!\w)")


@dataclass(frozen=True)
class Notice:
    code: str
    whom: str  # empty if every policy carries it
    paragraphs: list[str]


def notices(document: Document, kind: str) -> list[Notice]:
    """One for each code among the "warnings" or the "notes"."""
    # Under each code, the messages that differ only in their figures, by policy.
    alike: dict[str, dict[tuple, dict[str, str]]] = {}
    for policy in document["policies"]:
        seen: Counter[tuple] = Counter()
        for code, message in dict.fromkeys((item["code"], item["message"]) for item in policy.get(kind, ())):
            form = (code, *_FIGURE.split(message))
            seen[form] += 1
            alike.setdefault(code, {}).setdefault((form, seen[form]), {})[policy["name"]] = message
    names = [policy["name"] for policy in document["policies"]]
    return [_notice(code, list(causes.values()), names) for code, causes in alike.items()]


def _notice(code: str, causes: list[dict[str, str]], every: list[str]) -> Notice:
    names = [name for name in every if any(name in cause for cause in causes)]
    messages = [_sentences(cause) for cause in causes]
    cure: list[str] = []
    # Several causes often end in the same cure.
    while messages[1:] and all(message[1:] and message[-1] == messages[0][-1] for message in messages):
        cure.insert(0, messages[0][-1])
        messages = [message[:-1] for message in messages]
    paragraphs = []
    for cause, message in zip(causes, messages, strict=True):
        whom = f"For {listed(list(cause))}: " * (len(cause) < len(names))
        paragraphs.append(whom + " ".join(message))
    whom = f" for {listed(names)}" * (len(names) < len(every))
    return Notice(code, whom, paragraphs + [" ".join(cure)] * bool(cure))


def _sentences(cause: dict[str, str]) -> list[str]:
    """The first policy's message. After a sentence whose figures differ for others, theirs follow."""
    first, found = next(iter(cause)), []
    for versions in zip(*(re.split(r"(?<=\.) (?=[A-Z])", text) for text in cause.values()), strict=True):
        found.append(versions[0])
        columns = [
            column for column in zip(*map(_FIGURE.findall, versions), strict=True) if len({*column}) > 1
        ]
        if columns:
            rows = zip(cause, zip(*columns, strict=True), strict=True)
            others = [f"{listed(figures)} for {name}" for name, figures in rows][1:]
            found.append(f"That is for {first}, against {listed(others)}.")
    return found
