"""Bounds on each value and difference against the strength Γ, and the Γ at which a ranking could reverse.

They widen the headline's interval, for whatever its model of the confounder missed. Where the logs hold
nothing to learn that model from, they widen the unadjusted interval instead, and take the headline's place.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

import numpy as np
from torch import Tensor

from torchope.base.settings import Settings
from torchope.estimators.bounds.residuals import Residuals, residuals_of
from torchope.estimators.bounds.steps import Steps
from torchope.estimators.bounds.worst import shifts
from torchope.estimators.intervals import Errors
from torchope.estimators.limits import Limits
from torchope.estimators.objective import Objective
from torchope.model.assessment import Entry
from torchope.model.deciding.pairs import pairs, restate, sides
from torchope.model.deciding.scale import Scale
from torchope.model.fitted import Fitted
from torchope.policies import Target

# The second are solved only for a ranking that outlasts the first.
PLOTTED, FURTHER = (1.0, 1.25, 1.6, 2.5, 5.0), (12.0, 35.0, 100.0)
LEAST_ASSUMED = 2.0
LASTING = (
    "The bounds take whatever is hidden to be drawn afresh at every step, and these logs show something that "
    "lasts, so the truth may lie outside them. Add what carries over, such as the last action, to the state."
)


@dataclass(eq=False)
class Widening:
    """How much further down and up one side's interval reaches at each strength."""

    residuals: Residuals | None  # None if the policy takes no logged action
    errors: Errors | None  # None for the logging policy, whose value nothing hidden can change
    _known: dict[tuple[float, ...], np.ndarray] = field(default_factory=dict)

    def at(self, strengths: tuple[float, ...]) -> np.ndarray:
        """[2, strengths], which rise."""
        if strengths not in self._known:
            above = [strength for strength in strengths if strength > 1]
            self._known[strengths] = np.zeros((2, len(strengths)))
            if above and self.errors is not None:
                self._known[strengths][:, -len(above) :] = self._solved(above, self.errors)
        return self._known[strengths]

    def _solved(self, strengths: list[float], errors: Errors) -> np.ndarray:
        if self.residuals is None:
            return np.full((2, len(strengths)), math.inf)
        found = shifts(self.residuals, strengths)
        # An extreme reward that the logs lack would weigh up to Γ times more.
        unseen = np.array([errors.reach(strength=own) for own in strengths]) - errors.reach()
        return np.maximum.accumulate((found.plain + found.margin).cpu().numpy() + unseen.T, 1)


@dataclass(frozen=True, eq=False)
class Bounded:
    """A value, or a difference of two. That is at least the first's lowest less the second's highest."""

    interval: Sequence[float]  # at Γ = 1
    limits: Limits
    first: Widening
    second: Widening | None = None

    def at(self, strengths: tuple[float, ...]) -> np.ndarray:
        down, up = self.first.at(strengths) + (self.second.at(strengths)[::-1] if self.second else 0)
        (low, high), (least, most) = self.interval, self.limits.logged
        # An end that is unbounded already stays so.
        return np.clip([low - down, high + up], min(least, low), max(most, high))

    def stated(self, strength: float | None) -> Entry | None:
        if strength is None:
            return None
        return {"strength": strength, "interval": self.at((strength,))[:, 0].tolist()}

    def reversing_strength(self) -> float | None:
        """The least Γ at which the bounds hold 0, or None if none that is tried does."""
        low, high = self.interval
        if low <= 0 <= high:
            return 1.0
        strengths: list[float] = []
        leads: list[float] = []
        for grid in (PLOTTED, FURTHER):
            strengths += grid
            leads += list(self.at(grid)[0] if low > 0 else -self.at(grid)[1])
            if leads[-1] <= 0:
                return _crossing(strengths, leads)
        return None


def add_bounds(
    document: Entry,
    fitted: Fitted,
    settings: Settings,
    targets: list[Target],
    errors: list[Errors],
    limits: Limits,
    scale: Scale,
) -> None:
    """`errors` are the policies', and then the logging policy's."""
    blind, policies = _nothing_to_learn_from(fitted), document["policies"]
    strength = settings.strength
    if blind and strength is None:
        strength = _assumed(scale)
    widenings = [
        Widening(policy_residuals(fitted, settings, target, blind), own)
        for target, own in zip(targets, errors, strict=False)
    ] + [Widening(None, None)]
    bases = [
        (entry.get("estimates", {}).get("unadjusted", entry) if blind else entry)["interval"]
        for entry in sides(document)
    ]

    for policy, base, widening in zip(policies, bases, widenings, strict=False):
        bounded = Bounded(base, limits, widening)
        low, high = bounded.at(PLOTTED).tolist()
        policy["bounds"], policy["bounds_by_strength"] = (
            bounded.stated(strength),
            {"strengths": PLOTTED, "low": low, "high": high},
        )
        if blind:
            policy["interval"] = policy["bounds"]["interval"]
            policy["estimate"] = Limits(tuple(policy["interval"])).clip(policy["estimate"])
        if scale.lasting and strength is not None:
            policy["warnings"] = [*policy["warnings"], {"code": "bounds", "message": LASTING}]
    for pair, first, second in pairs(document):
        apart = [bases[first][0] - bases[second][1], bases[first][1] - bases[second][0]]
        apart = [limits.of_differences.clip(end) for end in apart]
        bounded = Bounded(
            apart if blind else pair["interval"], limits.of_differences, widenings[first], widenings[second]
        )
        pair["bounds"], pair["reversing_strength"] = bounded.stated(strength), bounded.reversing_strength()
        if blind:
            restate(document, pair, first, second, pair["bounds"]["interval"])
    columns = [{"name": name, "strength": own} for name, own in scale.columns]
    about = {"as_interval": blind, "strength": strength, "largest_tried": FURTHER[-1], "columns": columns}
    document["bounding"] = asdict(scale) | about


def policy_residuals(fitted: Fitted, settings: Settings, target: Target, blind: bool) -> Residuals | None:
    posterior, policy = (
        (fitted.naive if blind else fitted.belief).posterior,
        fitted.policy(target, settings, blind),
    )
    objective: Objective | Steps
    if settings.steps:
        objective = Steps((lambda _: policy) if isinstance(policy, Tensor) else policy, settings.steps)
        table = objective.target
    else:
        assert isinstance(policy, Tensor)
        objective, table = Objective(settings.objective, settings.gamma), policy
    return residuals_of(fitted.data, posterior, fitted.features, table, objective, settings.seed)


def _nothing_to_learn_from(fitted: Fitted) -> bool:
    """The confounder is not pinned down, and the proxies do not even narrow it down to the rival models."""
    found = fitted.confounder.findings
    return (
        found.warning is not None and (found.unseen or not found.proxies) and found.identification != "labels"
    )


def _assumed(scale: Scale) -> float:
    """As strong as the confounder that the model's form alone suggests, to two figures."""
    strongest = max(LEAST_ASSUMED, scale.confounder or 1)
    return float(f"{min(strongest, FURTHER[-1]):.2g}")


def _crossing(strengths: list[float], leads: list[float]) -> float:
    """Where a falling lead meets 0, by a parabola in log Γ through the nearest three points."""
    after = next(place for place, lead in enumerate(leads) if lead <= 0)
    near = slice(max(after - 2, 0), max(after + 1, 3))
    if not np.isfinite(leads[near]).all():
        return strengths[after - 1]
    between = np.linspace(math.log(strengths[after - 1]), math.log(strengths[after]), 1000)
    curve = np.polyval(np.polyfit(np.log(strengths[near]), leads[near], 2), between)
    return float(np.exp(between[np.argmax(np.append(curve[:-1], 0) <= 0)]))
