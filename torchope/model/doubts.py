"""The warnings that come of the logs and the latent model, and the interval that takes in its rivals."""

from typing import Any

from torchope.latent.search.words import unexplained
from torchope.model.fitted import Fitted

# Labels mend a wrong model of the proxies, but not these.
BEYOND_LABELS = ("history", "lasts", "follows_action")


def doubted(entry: dict[str, Any], fitted: Fitted, rivals: list[float], by_labels: float) -> dict[str, Any]:
    """`rivals` and `by_labels` are shifts of the estimate."""
    findings, warnings = fitted.confounder.findings, entry["warnings"]
    left = [name for name in findings.left if name in BEYOND_LABELS or fitted.labelled is None]
    if any(warning["code"] == "persistence" for warning in warnings):
        left = [name for name in left if name != "lasts"]
    doubts = {"identification": findings.doubt, "misfit": unexplained(left) if left else None}
    value, (low, high), span = entry["estimate"], entry["interval"], ""
    if rivals:
        ends = [value + min(0, *rivals), value + max(0, *rivals)]
        entry = entry | {"sensitivity": entry["sensitivity"] | {"model_range": ends}}
        span = f" Models that fit about equally well give from {ends[0]:.4g} to {ends[1]:.4g}."
    return entry | {
        "interval": [low + min(0, by_labels, *rivals), high + max(0, by_labels, *rivals)],
        "warnings": [
            *({"code": "endings", "message": text} for text in fitted.logs._doubts),
            *({"code": code, "message": text + span} for code, text in doubts.items() if text),
            *warnings,
        ],
    }
