"""A result document's figures and sentences, the same in a terminal, a notebook and the report."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torchope.results.document import Document

LOGGING = "logging policy"

_ESTIMATORS = ("bridge", "balanced", "paper", "unadjusted", "direct", "doubly_robust", "ips", "black_box")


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
        low, high = ends
        return (
            f"[{'-inf' if low is None else self.number(low)}, {'inf' if high is None else self.number(high)}]"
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
    if (document.get("bounding") or {}).get("as_interval"):
        return bounds_name(document)
    return f"{100 * document['level']:g}% interval"


def bounds_name(document: Document) -> str:
    return f"bounds at strength {document['bounding']['strength']:g}"


def has_bounds(document: Document) -> bool:
    """Whether any were asked for, besides those that stand as the intervals."""
    about = document.get("bounding") or {}
    return about.get("strength") is not None and not about["as_interval"]


def estimators(policies: list[Document]) -> list[str]:
    """Those that ran for any of the policies, in the order that they are shown."""
    ran = [name for policy in policies for name in policy.get("estimates", {})]
    return list(dict.fromkeys([*(name for name in _ESTIMATORS if name in ran), *ran]))


def table(document: Document) -> list[list[str]]:
    """A heading of policy names, then a row for each kind of figure that any of them has."""
    policies, figures = document["policies"], Figures.of(document)
    others = [policy.get("estimates", {}) for policy in policies]
    rows = [
        ["policy", *(policy["name"] for policy in policies)],
        ["estimate", *(figures.number(policy["estimate"]) for policy in policies)],
        [interval_name(document), *(figures.interval(policy["interval"]) for policy in policies)],
    ]
    if has_bounds(document):
        rows.append(
            [bounds_name(document), *(figures.interval(own["bounds"]["interval"]) for own in policies)]
        )
    for name in estimators(policies):
        rows.append([name, *(figures.number(estimates.get(name, {}).get("value")) for estimates in others)])
    if any(policy.get("truth") is not None for policy in policies):
        rows.append(["truth", *(figures.number(policy.get("truth")) for policy in policies)])
    if any(policy.get("truth_error") for policy in policies):
        rows.append(["truth's error", *(figures.number(policy.get("truth_error")) for policy in policies)])
    return rows


def logging_sentence(document: Document) -> str | None:
    logging, figures = document.get("logging"), Figures.of(document)
    if not logging:
        return None
    if document["objective"] == "average":
        hint = " Episodes end in these logs: for the return per episode, use objective=episode."
        reward = figures.number(logging["mean_reward"])
        return f"The logging policy's mean reward is {reward}.{hint if logging.get('endings') else ''}"
    mean = f"mean reward is {logging['mean_reward']:.4g} a step"
    if logging.get("estimate") is None:
        return f"The logging policy's {mean}."
    return f"The logging policy's {quantity(document)} is {figures.number(logging['estimate'])}; its {mean}."


def identification_sentence(document: Document) -> str:
    confounder = document.get("confounder") or {}
    names = [str(name) for name in confounder.get("views") or ()]
    views = "" if names in ([], ["proxy"]) else f" ({', '.join(names)})"
    share = confounder.get("labeled_share")
    labelled = f"{percent(share)} of the rows" if share else "some of the rows"
    return {
        "oracle": "The confounder's posterior came from an oracle, the simulator. Real logs have none.",
        "given": "The confounder's posterior was given in the logs, and is taken to be right.",
        "labels": f"The confounder was identified by labels: its true value is logged on {labelled}.",
        "proxy": f"The confounder was learned through {'proxies' if names[1:] else 'a proxy'}{views}.",
        "structure": "Only the model's assumed form tells of the confounder: no proxy or label pins it down.",
        "propensity": "The logged propensities were taken to be right, and to cover all that the logger saw.",
        "bridge": "These values rest on the bridge: proxies of two kinds stand in for the confounder.",
        "none": "The confounder was ignored (latent=none), so these values assume that nothing is hidden.",
    }[document["identification"]]


def form_sentence(document: Document) -> str:
    """What the latent model found, and whether the paper's estimators can be believed."""
    checks = [check for policy in document["policies"][:1] for check in policy.get("checks", ())]
    failed = [check["advice"] for check in checks if check["name"] == "paper_assumptions"]
    return " ".join(filter(None, [(document.get("confounder") or {}).get("form"), *failed]))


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
    return max(document["policies"], key=lambda policy: sign(document) * policy["estimate"])


def ranked(document: Document, difference: Document) -> tuple[str, str]:
    """The names of the policy with the better estimate and of the other, as a sentence would have them."""
    first, second = difference["first"], difference["second"]
    second = f"the {LOGGING}" if second == LOGGING else second
    return (first, second) if sign(document) * (difference["estimate"] or 0) >= 0 else (second, first)


def verdict(document: Document, difference: Document) -> str:
    better, _ = ranked(document, difference)
    return f"{better} is better" if distinguishable(difference) else "the logs cannot tell them apart"


def difference_table(document: Document) -> list[list[str]]:
    figures = Figures.of(document)
    rows = [
        [
            f"{pair['first']} - {pair['second']}",
            figures.number(pair["estimate"]),
            figures.interval(pair["interval"]),
            verdict(document, pair),
        ]
        for pair in differences(document)
    ]
    return [["difference", "estimate", interval_name(document), ""], *rows] if rows else []


def ratio_table(document: Document) -> list[list[str]]:
    figures = Figures(decimals=3, digits=4)
    rows = [
        [
            f"{pair['first']} / {pair['second']}",
            figures.number(pair["ratio"]["estimate"]),
            figures.interval(pair["ratio"]["interval"]),
        ]
        for pair in differences(document)
        if pair.get("ratio")
    ]
    return [["ratio", "estimate", interval_name(document)], *rows] if rows else []


def reversal_table(document: Document) -> list[list[str]]:
    """For each difference, the strength that could reverse it, and its bounds if any were asked for."""
    if not document.get("bounding") or not (pairs := differences(document)):
        return []
    figures, never = Figures.of(document), f"over {document['bounding']['largest_tried']:g}"
    rows = [["difference", "reversing strength", *([bounds_name(document)] if has_bounds(document) else [])]]
    for pair in pairs:
        least = never if pair["reversing_strength"] is None else strength(pair["reversing_strength"])
        bounds = [figures.interval(pair["bounds"]["interval"])] if has_bounds(document) else []
        rows.append([f"{pair['first']} - {pair['second']}", least, *bounds])
    return rows


def warnings(document: Document, kind: str = "warnings") -> list[tuple[str, str, list[str]]]:
    """Each distinct warning, or note, once: its code, its message and the policies that carry it."""
    carriers: dict[tuple[str, str], list[str]] = {}
    for policy in document["policies"]:
        for warning in policy.get(kind, ()):
            carriers.setdefault((warning["code"], warning["message"]), []).append(policy["name"])
    return [(code, message, names) for (code, message), names in carriers.items()]


def notes(document: Document) -> list[str]:
    every = len(document["policies"])
    return [
        f"Note ({code}){f' for {listed(names)}' * (len(names) < every)}: {message}"
        for code, message, names in warnings(document, "notes")
    ]
