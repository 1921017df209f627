"""Keeps every figure of a result within what its rewards allow, such as 0 to 1 for a rate."""

from torchope.estimators.intervals import Errors
from torchope.estimators.limits import Limits
from torchope.model.assessment import Entry
from torchope.model.deciding.pairs import pairs, restate, sides


def keep_within(document: Entry, limits: Limits, errors: list[Errors]) -> None:
    moves = [limits.clip(entry["estimate"]) - entry["estimate"] for entry in sides(document)]
    for entry, move, own in zip(sides(document), moves, errors, strict=True):
        entry["estimate"] = limits.estimate(entry["estimate"], own.standard_error)
        entry["interval"] = _stretched(entry["interval"], move, entry["estimate"], limits)
        for other in entry.get("estimates", {}).values():
            value, other["value"] = other["value"], limits.clip(other["value"])
            if other["interval"]:
                other["interval"] = _stretched(
                    other["interval"], other["value"] - value, other["value"], limits
                )
        curves = entry.get("sensitivity") or {}
        for name in ("low", "high", "model_range"):
            if curves.get(name):
                curves[name] = [limits.clip(end + move) for end in curves[name]]
    for pair, first, second in pairs(document):
        value = sides(document)[first]["estimate"] - sides(document)[second]["estimate"]
        interval = _stretched(pair["interval"], moves[first] - moves[second], value, limits.of_differences)
        restate(document, pair, first, second, interval)


def _stretched(interval: list[float], move: float, value: float, limits: Limits) -> list[float]:
    """It also covers where it would lie if it had moved with its estimate, so a limit never closes it up."""
    low, high = interval
    value = limits.clip(value)
    return [limits.clip(min(low, low + move, value)), limits.clip(max(high, high + move, value))]
