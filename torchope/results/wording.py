"""A result document's figures and terms, the same in a terminal, a notebook and the report."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torchope.results.document import Document

LOGGING = "logging policy"


@dataclass(frozen=True)
class Figures:
    """Writes all of a document's values to the same precision."""

    decimals: int
    digits: int  # for values too large or small to write out

    @classmethod
    def of(cls, document: Document) -> "Figures":
        """Four figures of the largest estimate, or more if an interval would otherwise close up."""
        largest = max(abs(policy["estimate"]) for policy in document["policies"]) or 1.0
        usual = 3 - math.floor(math.log10(largest))
        ends = [policy["interval"] for policy in document["policies"] if None not in policy["interval"]]
        # Anything narrower is rounding error.
        widths = [high - low for low, high in ends if high - low > 1e-8 * largest]
        decimals = max([usual, *(1 - math.floor(math.log10(width)) for width in widths)])
        return cls(max(0, decimals), 4 + decimals - usual)

    def number(self, value: float | None) -> str:
        if value is None:
            return "-"
        if self.decimals > 8 or abs(value) >= 1e10:
            return f"{value:.{self.digits}g}"
        return f"{value:z.{self.decimals}f}"

    def interval(self, ends: Sequence[float | None]) -> str:
        return self.span(ends) if None in ends else f"[{self.number(ends[0])}, {self.number(ends[1])}]"

    def both(self, entry: Document | None) -> str:
        return f"{self.number(entry['estimate'])} {self.interval(entry['interval'])}" if entry else "-"

    def span(self, ends: Sequence[float | None]) -> str:
        low, high = ends
        if low is None:
            return "unbounded" if high is None else f"at most {self.number(high)}"
        return (
            f"at least {self.number(low)}" if high is None else f"{self.number(low)} to {self.number(high)}"
        )


def percent(share: float) -> str:
    if 0 < share < 1e-4:
        return "under 0.01%"
    return f"{100 * share:z.0f}%" if not 0 < share < 0.095 else f"{100 * share:.2g}%"


def strength(value: float) -> str:
    return f"{value:.2f}" if value < 2 else f"{value:.1f}" if value < 10 else f"{value:,.0f}"


def listed(names: Sequence[str], word: str = "and") -> str:
    return f"{', '.join(names[:-1])} {word} {names[-1]}" if names[1:] else "".join(names)


def quantity(document: Document) -> str:
    """What the values measure."""
    if document["objective"] == "horizon":
        return "first reward" if document["horizon"] == 1 else f"return over {document['horizon']:,} steps"
    if document["objective"] == "discounted":
        gamma = document.get("gamma")
        return "discounted return" if gamma is None else f"discounted return (gamma {gamma:g})"
    return "return per episode" if document["objective"] == "episode" else "average reward per step"


def title(document: Document) -> str:
    return quantity(document).capitalize() + " (lower is better)" * (sign(document) < 0)


def interval_name(document: Document) -> str:
    return bounds_name(document) if are_bounds(document) else f"{100 * document['level']:g}% interval"


def bounds_name(document: Document) -> str:
    return f"bounds at strength {document['bounding']['strength']:g}"


def are_bounds(document: Document) -> bool:
    """Whether bounds stand as the intervals."""
    return bool((document.get("bounding") or {}).get("as_interval"))


def has_bounds(document: Document) -> bool:
    """Whether any were asked for, besides those that stand as the intervals."""
    about = document.get("bounding") or {}
    return about.get("strength") is not None and not about["as_interval"]


def has_strengths(document: Document) -> bool:
    """They take nothing hidden to last, and are left out where something does."""
    return bool(document.get("bounding")) and not document["bounding"]["lasting"]


def bounded(policies: list[Document]) -> list[Document]:
    return [policy for policy in policies if None not in policy["interval"]]


def why_unbounded(document: Document, policies: list[Document], pronoun: str = "") -> str:
    """A clause on those of the policies whose intervals lack an end, or on all if only a difference does."""
    causes = [policy for policy in policies if None in policy["interval"]] or policies
    names = pronoun or listed([policy["name"] for policy in causes])
    if any(warning["code"] == "overlap" for policy in causes for warning in policy.get("warnings", ())):
        return f"the logs cover {names} too poorly"
    if are_bounds(document):
        return f"a hidden cause could move {names} without limit"
    return f"too few rows bear on {names}"


def with_logging(document: Document) -> list[Document]:
    """The policies, and then the logging one if its value is known."""
    logging = (document.get("logging") or {}) | {"name": LOGGING}
    return [entry for entry in (*document["policies"], logging) if entry.get("estimate") is not None]


def unadjusted(policy: Document) -> float | None:
    return policy.get("estimates", {}).get("unadjusted", {}).get("value")


def differences(document: Document) -> list[Document]:
    """The pairs of policies, and then each of them against the logging policy."""
    names = {policy["name"] for policy in document["policies"]}
    against_logs = (document.get("logging") or {}).get("differences", ())
    return [*document.get("differences", ()), *(pair for pair in against_logs if pair["first"] in names)]


def distinguishable(difference: Document) -> bool:
    low, high = difference["interval"]
    excludes_zero = (low is not None and low > 0) or (high is not None and high < 0)
    return bool(difference.get("distinguishable", excludes_zero))


def sign(document: Document) -> int:
    """What turns a value into one of which more is better."""
    return -1 if document.get("prefer") == "lower" else 1


def leader(document: Document) -> Document:
    """The policy that the answer is about: the improved one, or the best of those that the logs can judge."""
    policies = document["policies"][:1] if document.get("improvement") else document["policies"]
    return max(bounded(policies) or policies, key=lambda policy: sign(document) * policy["estimate"])


def deciding(document: Document) -> list[Document]:
    """The leader's differences from the policies that can be judged, or else from the logging one."""
    policies = document["policies"][:2] if document.get("improvement") else bounded(document["policies"])
    best = leader(document)["name"]
    others = [policy["name"] for policy in policies if policy["name"] != best] or [LOGGING]
    return [pair for name in others if (pair := between(document, best, name))]


def between(document: Document, *names: str) -> Document | None:
    return next((pair for pair in differences(document) if {pair["first"], pair["second"]} == {*names}), None)


def ranked(document: Document, difference: Document) -> tuple[str, str]:
    """The names of the policy with the better estimate and of the other, as a sentence would have them."""
    first, second = difference["first"], difference["second"]
    second = f"the {LOGGING}" if second == LOGGING else second
    return (first, second) if sign(document) * (difference["estimate"] or 0) >= 0 else (second, first)
