"""What a result says of all that the logs cannot settle. Older documents lack these fields."""

from torchope.results import wording
from torchope.results.document import Document

CHECKED = 0.9  # of the way to what the labels alone say, which an interval must reach


def opening(document: Document) -> str | None:
    """Says that the intervals are bounds, if they are."""
    about = document.get("bounding") or {}
    if not about.get("as_interval"):
        return None
    return (
        "These logs hold too little to learn the confounder from, so each interval is the bounds at "
        f"strength {about['strength']:g}: it holds if nothing hidden multiplies or divides an action's odds "
        "by more than that. The logs cannot check that figure; give your own with sensitivity.strength. "
        "Each estimate is only a guess within its bounds."
    )


def proxies_alone(document: Document) -> str | None:
    reach = min(own.get("diagnostics", {}).get("label_reach", 1) for own in document["policies"])
    if reach < CHECKED and not opening(document):
        return (
            "The labels are too few to check the model, so these intervals rest mostly on it, and omit "
            "whatever part of the confounder it misses. Label more rows."
        )
    if document["identification"] != "proxy" or opening(document):
        return None
    number = wording.Figures.of(document).number
    moves = [
        f"{policy['name']} by {number(policy['estimate'] - plain)}"
        for policy in document["policies"]
        if (plain := policy.get("estimates", {}).get("unadjusted", {}).get("value")) is not None
    ]
    moved = f" Adjusting for them moved {wording.listed(moves)}." if moves else ""
    return (
        "These intervals rest on proxies alone, and omit whatever part of the confounder the proxies miss, "
        f"which no check can see.{moved}{_labels(document)}"
    )


def _labels(document: Document) -> str:
    needs = [pair["labels_needed"] for pair in deciding(document) if "labels_needed" in pair]
    if not needs:
        return ""
    if None in needs:
        return " Labelling even every row might not settle the ranking, since the gap is so small."
    return f" Settling the ranking needs the confounder's true value on {max(needs):,} random rows or more."


def deciding(document: Document) -> list[Document]:
    """The leader's differences from the other policies, or a lone policy's from the logging one."""
    leader = wording.leader(document)["name"]
    pairs = (
        document.get("differences", []) if len(document["policies"]) > 1 else wording.differences(document)
    )
    return [pair for pair in pairs if leader in (pair["first"], pair["second"])]


def contenders(document: Document) -> str | None:
    policies = document["policies"]
    if len(policies) < 3 or "ruled_out" not in policies[0]:
        return None
    left, out = ([own["name"] for own in policies if own["ruled_out"] == state] for state in (False, True))
    allowing = f"Allowing for comparing {len(policies)} policies,"
    if not out:
        return f"{allowing} none can be ruled out as the best."
    return f"{allowing} the best is {wording.listed(left, 'or')}. Ruled out: {', '.join(out)}."


def reversal(document: Document) -> str | None:
    """The least strength at which the leader could lose its place, with strengths to judge it by."""
    about = document.get("bounding")
    if not about or not (pairs := deciding(document)):
        return None
    pair = min(pairs, key=lambda own: own["reversing_strength"] or float("inf"))
    return " ".join(filter(None, [reversal_of(document, pair), yardsticks(document), assumption(document)]))


def reversal_of(document: Document, pair: Document) -> str:
    about, strength, names = (
        document["bounding"],
        pair["reversing_strength"],
        " and ".join(wording.ranked(document, pair)),
    )
    if strength == 1:
        return f"The intervals already let {names} change places, at a hidden cause's least strength, 1."
    hidden = (
        "A hidden cause"
        if about["as_interval"] or not document.get("confounder")
        else "A further hidden cause"
    )
    if strength is None:
        return (
            f"{hidden} could not make {names} change places at any strength up to {about['largest_tried']:g}."
        )
    ranking = ", as the unadjusted values rank them," if about["as_interval"] else ""
    return (
        f"{hidden} that multiplies an action's odds by {wording.strength(strength)} could make "
        f"{names}{ranking} change places."
    )


def known_strengths(document: Document) -> list[tuple[str, float]]:
    """Of the confounder, where more than a guess tells of it, and then of the logged columns."""
    about = document["bounding"]
    known = about["confounder"] is not None and not about["as_interval"]
    learned = [("the modelled confounder", about["confounder"])] * known
    return [*learned, *((own["name"], own["strength"]) for own in about["columns"])]


def yardsticks(document: Document) -> str | None:
    found = [f"{name} {wording.strength(value)}" for name, value in known_strengths(document)[:3]]
    return f"Strengths to compare: {', '.join(found)}." if found else None


def assumption(document: Document) -> str:
    if document["bounding"]["lasting"]:
        return "Do not rely on strengths or bounds: they assume that nothing hidden lasts, and here it does."
    return "Strengths and bounds assume a cause that does not last from step to step."
