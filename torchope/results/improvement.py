"""What a result says of a policy that was learned. Only the documents of `improve` have these fields."""

import math

from torchope.results import wording
from torchope.results.document import Document

IMPROVED, IMITATION, TREE, START = "improved", "imitation", "tree", "start"


def sentences(document: Document) -> list[str]:
    """What the policies are, and what they were judged on."""
    if not (about := document.get("improvement")):
        return []
    pairs = {pair["second"]: pair for pair in wording.differences(document) if pair["first"] == IMPROVED}
    found = ["The imitation does what was usually done in each state."]
    if TREE in pairs:
        found.append("The gain over the tree is what following the tree would cost.")
    against_logs, judged = pairs[wording.LOGGING], about["judged_on"]
    if wording.sign(document) * against_logs["estimate"] < 0 and wording.distinguishable(against_logs):
        found.append("The policy does worse than those who made the logs, who may have seen more.")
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
