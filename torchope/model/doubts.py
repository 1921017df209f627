"""The warnings that come of the logs and the latent model, and the interval that takes in its rivals."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchope.base.settings import Settings
from torchope.estimators.horizon import Schedule
from torchope.estimators.intervals import Errors
from torchope.latent.search.identified_set import identified_set
from torchope.latent.search.words import unexplained
from torchope.model.belief import Belief
from torchope.model.estimate import estimate
from torchope.model.fitted import Fitted

# Labels mend a wrong model of the proxies, but not these.
BEYOND_LABELS = ("history", "lasts", "follows_action")
NOT_LASTING = "The confounder lasts from step to step, and this model does not let it. Use latent.lasts=true."


@dataclass(frozen=True, eq=False)
class Rival:
    """A figure under another model, or as the labels have it."""

    shift: float
    errors: Errors

    def __sub__(self, other: "Rival") -> "Rival":
        return Rival(self.shift - other.shift, self.errors - other.errors)


def rival_beliefs(fitted: Fitted) -> Iterator[Belief]:
    """Of other forms, and then of other mixings. Those are many, so they are not kept."""
    yield from fitted.rival_beliefs
    if learned := fitted.confounder.learned:
        for posterior in identified_set(
            learned, fitted.posterior, fitted.features, fitted.confounder.findings.mixings
        ):
            yield fitted.believing(posterior)


def rivals_of(
    fitted: Fitted, targets: list[Tensor | Schedule], settings: Settings, values: list[float]
) -> list[list[Rival]]:
    """For each target. A belief is worked out once, and serves them all before it is let go."""
    rivals: list[list[Rival]] = [[] for _ in targets]
    for belief in rival_beliefs(fitted):
        for own, target, value in zip(rivals, targets, values, strict=True):
            found = estimate(belief, target, settings).headline
            own.append(Rival(found.value - value, fitted.errors(found)))
    return rivals


def spanning(value: float, errors: Errors, slack: float, rivals: list[Rival]) -> list[float]:
    """The interval that holds the fitted model's and every rival's. None is taken to be surer than that."""
    ends = [errors.interval(value, slack)]
    for rival in rivals:
        ends += [own.interval(value + rival.shift, slack) for own in (errors, rival.errors)]
    return [min(low for low, _ in ends), max(high for _, high in ends)]


def doubted(entry: dict[str, Any], fitted: Fitted, rivals: list[Rival]) -> dict[str, Any]:
    findings, warnings = fitted.confounder.findings, entry["warnings"]
    left = [name for name in findings.left if name in BEYOND_LABELS or fitted.labelled is None]
    learned, said = fitted.confounder.learned, any(own["code"] == "persistence" for own in warnings)
    # A chain that may not last has no test of its own for that, so the search's speaks.
    forbidden = "lasts" in left and learned is not None and "lasts" not in learned.form
    left = [name for name in left if name != "lasts" or not (said or forbidden)]
    doubts = {
        "identification": findings.warning,
        "misfit": unexplained(left) if left else None,
        "persistence": NOT_LASTING if forbidden and not said else None,
    }
    values, span = [entry["estimate"] + shift for shift in (0, *(own.shift for own in rivals))], ""
    if rivals:
        ends = [min(values), max(values)]
        entry = entry | {"sensitivity": entry["sensitivity"] | {"model_range": ends}}
        span = f" Models that fit about equally well give from {ends[0]:.4g} to {ends[1]:.4g}."
    return entry | {
        "warnings": [
            *(doubt._asdict() for doubt in fitted.logs._doubts),
            *({"code": code, "message": text + span} for code, text in doubts.items() if text),
            *warnings,
        ],
    }
