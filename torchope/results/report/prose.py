"""The report's sentences, for a reader who did not make the run."""

from torchope.results import wording
from torchope.results.document import Document


def brief(value: object) -> str:
    """A diagnostic or a setting, in few characters."""
    if value is None:
        return "-"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e10 else f"{value:z.3g}"
    return str(value)


def headline(document: Document) -> str:
    policies, quantity = document["policies"], wording.quantity(document)
    best, stem = wording.leader(document), "high" if wording.sign(document) > 0 else "low"
    if len(policies) == 1:
        value = wording.Figures.of(document).number(best["estimate"])
        return f"The {quantity} of {best['name']} is estimated at {value}."
    pairs = [
        pair for pair in document.get("differences", ()) if best["name"] in (pair["first"], pair["second"])
    ]
    rivals = [
        pair["second"] if pair["first"] == best["name"] else pair["first"]
        for pair in pairs
        if not wording.distinguishable(pair)
    ]
    if len(policies) > 2 and "ruled_out" in best:
        rivals = [policy["name"] for policy in policies if policy is not best and not policy["ruled_out"]]
    if rivals:
        return f"The logs cannot tell {best['name']} apart from {' or '.join(rivals)}."
    if wording.warnings(document):
        return f"{best['name']} has the {stem}est estimate, but there are reasons for doubt."
    return f"{best['name']} has the {stem}{'er' if len(policies) == 2 else 'est'} {quantity}."


def range_of(document: Document, ends: list[float | None]) -> str:
    low, high = ends
    number = wording.Figures.of(document).number
    if low is None and high is None:
        return "unbounded"
    if low is None or high is None:
        return f"at most {number(high)}" if low is None else f"at least {number(low)}"
    return f"{number(low)} to {number(high)}"


def comparison(document: Document, pair: Document) -> str:
    better, worse = wording.ranked(document, pair)
    low, high = pair["interval"]
    if (pair["estimate"] or 0) < 0:
        low, high = (None if end is None else -end for end in (high, low))
    gap = wording.Figures.of(document).number(abs(pair["estimate"] or 0))
    interval = f"{wording.interval_name(document)}: {range_of(document, [low, high])}"
    if wording.distinguishable(pair):
        return f"{_opening(better)} is better than {worse} by {gap} ({interval})."
    return f"The logs cannot tell {better} and {worse} apart: the first leads by {gap} ({interval})."


def adjustment(document: Document) -> str | None:
    """Says so if ignoring the confounder would have picked another policy, and the logs support this one."""
    policies = document["policies"]
    naive = [policy.get("estimates", {}).get("unadjusted", {}).get("value") for policy in policies]
    if None in naive or wording.warnings(document):
        return None
    seeming = policies[naive.index(max(naive, key=lambda value: wording.sign(document) * value))]["name"]
    best = wording.leader(document)["name"]
    for pair in document.get("differences", ()):
        if {pair["first"], pair["second"]} == {seeming, best} and wording.distinguishable(pair):
            return f"Ignoring the hidden confounder would have picked {seeming} instead of {best}."
    return None


def _opening(name: str) -> str:
    return name.capitalize() if name == f"the {wording.LOGGING}" else name
