"""Which policies can be ruled out as the best, and what it would take to confirm a ranking."""

import math

from torchope.estimators.intervals import LEVEL, Errors
from torchope.model.assessment import Entry
from torchope.model.deciding.pairs import pairs, sides

SURE = 2.8  # standard errors: a gap this large is told from 0 four times in five
LEAST_LABELS = 100  # effective ones, under each policy's weights


def rule_out(document: Entry, errors: list[Errors]) -> None:
    """The best policy meets every other, so each meeting gets an equal part of the chance of a mistake."""
    policies = document["policies"]
    for policy in policies:
        policy["ruled_out"] = False
    for pair, first, second in pairs(document):
        if second < len(policies) and pair["distinguishable"]:
            paired, (low, high) = errors[first] - errors[second], pair["interval"]
            usual, strict = paired.reach(), paired.reach(1 - (1 - LEVEL) / (len(policies) - 1))
            policies[second]["ruled_out"] |= low > strict[0] - usual[0]
            policies[first]["ruled_out"] |= -high > strict[1] - usual[1]


def count_labels(document: Entry, errors: list[Errors]) -> None:
    """Under proxies alone, about how many labelled rows would show each difference with no help from them.

    The standard error is scaled from all the rows down to those. None if all the rows would not do.
    """
    rows = document["logs"]["transitions"]
    effective = [own.get("diagnostics", {}).get("effective_sample_size", rows) for own in sides(document)]
    for pair, first, second in pairs(document):
        error, gap = SURE * (errors[first] - errors[second]).standard_error, abs(pair["estimate"])
        pair["labels_needed"] = None
        if document["identification"] == "proxy" and error < gap:
            needed = rows * max(
                (error / gap) ** 2, LEAST_LABELS / max(min(effective[first], effective[second]), 1)
            )
            unit = 10 ** (math.floor(math.log10(needed)) - 1)
            pair["labels_needed"] = min(math.ceil(needed / unit) * unit, rows)
