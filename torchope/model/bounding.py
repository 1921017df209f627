"""Bounds on each value and difference against the strength Γ, and the Γ at which a ranking could reverse.

They widen the doubly robust interval, for whatever its model of the confounder missed. Where the logs hold
nothing to learn that model from, they widen the unadjusted interval instead, and take the other's place.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from torchope.base.settings import Settings
from torchope.estimators.bounds.residuals import Residuals, residuals_of
from torchope.estimators.bounds.steps import Steps
from torchope.estimators.bounds.worst import shifts
from torchope.estimators.estimands import LongRun
from torchope.inference.interval import BiasBound, Inference
from torchope.inference.limits import Limits
from torchope.inference.sampling import LEVEL
from torchope.model.assessment import Assessment, Entry
from torchope.model.fitted import Fitted
from torchope.model.items import ForItems
from torchope.model.scale import Scale
from torchope.model.targets import estimand_of
from torchope.policies import Target

# The second are solved only for a ranking that outlasts the first.
PLOTTED, FURTHER = (1.0, 1.25, 1.6, 2.5, 5.0), (12.0, 35.0, 100.0)
LEAST_ASSUMED = 2.0

Strengths = tuple[float, ...]  # which rise


@dataclass(frozen=True, eq=False)
class Bounding:
    scale: Scale
    strength: float | None
    as_interval: bool  # the logs hold nothing to learn the confounder from
    # By policy, and None if nothing bounds it. Nothing hidden can change the logging policy's value.
    residuals: dict[str, Residuals | None]
    _solved: dict[tuple[str, Strengths], np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        settings: Settings,
        targets: list[Target],
        policies: list[Assessment],
        scale: Scale,
    ) -> "Bounding":
        found, strength = fitted.confounder.findings, settings.strength
        # The confounder is not pinned down, and the proxies do not even narrow it down to an identified set.
        blind = (
            bool(found.warning) and (found.unseen or not found.proxies) and found.identification != "labels"
        )
        if blind and strength is None:
            # As strong as the confounder that the model's form alone suggests, to two figures.
            strength = float(f"{min(max(LEAST_ASSUMED, scale.confounder or 1), FURTHER[-1]):.2g}")
        pairs = zip(targets, policies, strict=True)
        return cls(
            scale,
            strength,
            blind,
            {policy.key: policy_residuals(fitted, settings, target, blind) for target, policy in pairs},
        )

    def reported(self, policy: Assessment) -> Inference:
        if not self.as_interval or self.strength is None:
            return policy.inference
        (bounded,) = self._widened((self.strength,), policy)
        guess = Limits(tuple(bounded.interval())).clip(policy.inference.estimate)  # type: ignore[arg-type]
        return replace(bounded, to_estimate=guess - bounded.centre)

    def intervals(
        self, strengths: Strengths, first: Assessment, second: Assessment | None = None
    ) -> list[list[float]]:
        """Of a value or a difference. That is at least the first's lowest less the second's highest."""
        bounded = self._widened(strengths, first)
        if second:
            bounded = map(Inference.__sub__, bounded, self._widened(strengths, second))
        return [inference.interval() for inference in bounded]

    def stated(self, first: Assessment, second: Assessment | None = None) -> Entry | None:
        if self.strength is None:
            return None
        return {"strength": self.strength, "interval": self.intervals((self.strength,), first, second)[0]}

    def reversing_strength(self, first: Assessment, second: Assessment) -> float | None:
        """The least Γ at which the bounds hold 0, or None if none that is tried does."""
        ends = self.intervals(PLOTTED, first, second)
        if ends[0][0] <= 0 <= ends[0][1]:
            return 1.0
        side, sign = (0, 1) if ends[0][0] > 0 else (1, -1)
        if sign * ends[-1][side] > 0:
            ends += self.intervals(FURTHER, first, second)
        leads = [sign * end[side] for end in ends]
        return _crossing([*PLOTTED, *FURTHER][: len(leads)], leads) if leads[-1] <= 0 else None

    def _widened(self, strengths: Strengths, policy: Assessment) -> Iterator[Inference]:
        base = policy.unadjusted if self.as_interval else policy.inference
        if (policy.key, strengths) not in self._solved:
            self._solved[policy.key, strengths] = self._shifts(strengths, policy)
        for down, up in self._solved[policy.key, strengths].T.tolist():
            yield base.allowing({f"confounding of {policy.key}": BiasBound(down=down, up=up)})

    def _shifts(self, strengths: Strengths, policy: Assessment) -> np.ndarray:
        """How much further down and up the interval reaches at each, [2, strengths]."""
        above, found = [strength for strength in strengths if strength > 1], np.zeros((2, len(strengths)))
        if not above or policy.key not in self.residuals:
            return found
        (low, high), error = policy.inference.limits.logged, replace(policy.inference.error, denominator=None)
        found[:, -len(above) :] = math.inf
        if residuals := self.residuals[policy.key]:
            solved = shifts(residuals, above, level=LEVEL)
            # An extreme reward that the logs lack would weigh up to Γ times more.
            unseen = np.array([error.reach(strength=strength) for strength in above]) - error.reach()
            found[:, -len(above) :] = (solved.plain + solved.margin).cpu().numpy() + unseen.T
        return np.maximum.accumulate(found, 1).clip(max=2 * (high - low))


def policy_residuals(fitted: Fitted, settings: Settings, target: Target, blind: bool) -> Residuals | None:
    if target.reads_natural:
        # The natural action reflects the hidden cause, and the bounds are for policies that do not read it.
        return None
    fitted = ForItems.of(fitted, target)
    posterior, estimand = (
        (fitted.naive if blind else fitted.nuisances).posterior,
        estimand_of(fitted, target, settings, blind),
    )
    steps = Steps(estimand.policy, estimand.stage_count)
    objective = estimand.objective if isinstance(estimand, LongRun) else steps
    return residuals_of(fitted.data, posterior, fitted.features, steps.target, objective, settings.seed)


def _crossing(strengths: list[float], leads: list[float]) -> float:
    """Where a falling lead meets 0, by a parabola in log Γ through the nearest three points."""
    after = next(place for place, lead in enumerate(leads) if lead <= 0)
    near = slice(max(after - 2, 0), max(after + 1, 3))
    if not np.isfinite(leads[near]).all():
        return strengths[after - 1]
    between = np.linspace(math.log(strengths[after - 1]), math.log(strengths[after]), 1000)
    curve = np.polyval(np.polyfit(np.log(strengths[near]), leads[near], 2), between)
    return float(np.exp(between[np.argmax(np.append(curve[:-1], 0) <= 0)]))
