"""What a result says of a policy that was learned. Only the documents of `improve` have these fields."""

import math

from torchope.results import wording
from torchope.results.document import Document

IMPROVED, IMITATION, TREE, START = "improved", "imitation", "tree", "start"


def verdict(document: Document) -> str | None:
    if not (about := document.get("improvement")):
        return None
    if not about["shown"]:
        return "No gain over the imitation can be shown."
    doubt = ", if the warnings can be set aside" * any(own["warnings"] for own in document["policies"][:2])
    return f"The improved policy is better than the imitation{doubt}."


def sentences(document: Document) -> list[str]:
    """The gains, and what they were judged on."""
    if not (about := document.get("improvement")):
        return []
    figures, judged = wording.Figures.of(document), about["judged_on"]
    pairs = {own["second"]: own for own in wording.differences(document) if own["first"] == IMPROVED}

    def gap(name: str) -> str:
        return f"{figures.number(pairs[name]['estimate'])} {figures.interval(pairs[name]['interval'])}"

    found = [
        f"The gain is {gap(IMITATION)} over the imitation, which is what was usually done in each state, "
        f"and {gap(wording.LOGGING)} over the {wording.LOGGING}."
    ]
    if wording.sign(document) < 0:
        found.append("Lower is better here, so a gain is a change below 0.")
    against_logs = pairs[wording.LOGGING]
    if wording.sign(document) * against_logs["estimate"] < 0 and wording.distinguishable(against_logs):
        found.append("It does worse than those who made the logs, who may have seen more than the state.")
    if START in pairs:
        found.append(f"Over the policy that it started from, the gain is {gap(START)}.")
    if TREE in pairs:
        found.append(f"Over the tree, the gain is {gap(TREE)}: that is what following the tree would cost.")
    if not about["departures"]:
        found.append("The policy is the imitation: the logs vouch for no departure from it.")
    part = (
        "the first half of each trajectory"
        if about["cut_in_time"]
        else f"{judged['trajectories']:,} trajectories"
    )
    return [
        *found,
        f"Every value is from {part} ({judged['rows']:,} rows), kept out of the choice of policy.",
    ]


def departure_table(document: Document) -> list[list[str]]:
    """Each place where the policy departs from the imitation, with the dose or the action that it favours."""
    found = (document.get("improvement") or {}).get("departures")
    if not found:
        return []
    figures, rows = wording.Figures.of(document), [["where", "steps", "action", "was", "becomes", "gain"]]
    for own in found:
        changes = list(map(_dose_change, own.get("doses", ())))
        if not changes:
            shares = zip(document["logs"]["actions"], own["before"], own["after"], strict=True)
            action, *chances = max(shares, key=lambda share: share[2] - share[1])
            changes = [[action, *map(wording.percent, chances)]]
        rows.append([own["where"], wording.percent(own["share"]), *changes[0], figures.number(own["gain"])])
        rows += [["", "", *change, ""] for change in changes[1:]]
    return rows


def _dose_change(part: Document) -> list[str]:
    """Of one column of a measured action."""
    if "category" in part:
        return [f"{part['column']} = {part['category']}", *map(wording.percent, part["chance"])]
    scale = max(*part["spread"], abs(part["mean"][1] - part["mean"][0])) or 1.0
    decimals = max(0, 1 - math.floor(math.log10(scale)))
    pairs = zip(part["mean"], part["spread"], strict=True)
    return [part["column"], *(f"{mean:z.{decimals}f} ± {spread:.{decimals}f}" for mean, spread in pairs)]


def rules(document: Document) -> list[str]:
    return (document.get("improvement") or {}).get("rules", [])
