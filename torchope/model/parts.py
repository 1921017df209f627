"""The parts of a value: its curve, and its groups of starts. Each is assessed as the whole is."""

from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.inference.curves import Curve, knots_of
from torchope.inference.interval import Inference
from torchope.inference.sampling import LEVEL
from torchope.model.assessment import Assessment, Entry, assess
from torchope.model.bounding import Bounding
from torchope.model.fitted import Fitted
from torchope.model.groups import Group, groups_of
from torchope.model.logging_policy import assess_logging
from torchope.policies import Target


@dataclass(frozen=True, eq=False)
class Parts:
    """Of one policy, or of a difference of two."""

    curve: Curve | None = None
    groups: dict[str, Inference] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)  # by group

    def __sub__(self, other: "Parts") -> "Parts":
        groups = {name: value - other.groups[name] for name, value in self.groups.items()}
        return Parts(self.curve and other.curve and self.curve - other.curve, groups)

    def entry(self) -> Entry:
        groups = [
            {"name": name, "estimate": value.estimate, "interval": value.interval()}
            for name, value in self.groups.items()
        ]
        return {"curve": self.curve and _points(self.curve), "groups": groups or None}

    def groups_differ(self) -> bool | None:
        """Whether any two do. Each pair gets an equal part of the chance of a mistake."""
        gaps = [first - second for first, second in combinations(self.groups.values(), 2)]
        ends = [gap.interval(1 - (1 - LEVEL) / len(gaps)) for gap in gaps]
        return any(low > 0 or high < 0 for low, high in ends) if self.groups else None

    def warnings(self) -> list[Entry]:
        cure = "Merge it with another group, or bring more logs."
        return [
            {"code": "groups", "message": f"The value in the group '{name}' is doubtful. {doubt} {cure}"}
            for name, doubt in self.doubts.items()
        ]


def parts_of(
    fitted: Fitted,
    targets: list[Target],
    settings: Settings,
    runtime: Runtime,
    wholes: list[Assessment],
    bounding: Bounding,
) -> dict[Assessment, Parts]:
    """`wholes` are the targets' assessments, and then the logging policy's."""
    # The game would be trained anew for each group. And only the flow moment knows of the starts.
    settings = replace(settings, ratio="kernel", moment="flow", baselines=False)
    runtime, reaching = replace(runtime, folder=None), fitted.reaching(settings)
    bridging = any(whole.moved_by_bridge for whole in wholes)

    def assessed(part: Fitted, chosen: Settings) -> list[Assessment]:
        found = assess(
            part, targets, chosen, runtime, None, None if bounding.as_interval else wholes, bridging=bridging
        )
        if bounding.as_interval:
            bounds = Bounding.of(part, chosen, targets, found, bounding.scale)
            found = [replace(policy, inference=bounds.reported(policy)) for policy in found]
        return [*found, assess_logging(part, chosen)]

    parts = [Parts() for _ in wholes]
    if settings.steps:
        shorter = (replace(settings, horizon=steps) for steps in knots_of(settings.steps)[:-1])
        knots = [[found.inference for found in assessed(fitted.reaching(each), each)] for each in shorter]
        rising = bool(fitted.data.reward.min() >= 0)
        parts = [
            Parts(Curve.through([*earlier, bounding.reported(whole)], _by_step(whole), rising))
            for whole, *earlier in zip(wholes, *knots, strict=True)
        ]
    for name, members in groups_of(fitted.logs._rows, fitted.data, settings).items():
        group = Group.of(reaching, members)
        for part, found, whole in zip(parts, assessed(group, settings), wholes, strict=True):
            part.groups[name] = found.inference
            if doubt := group.shortage or _poor_overlap(found, whole):
                part.doubts[name] = doubt
    return dict(zip(wholes, parts, strict=True))


def _by_step(whole: Assessment) -> np.ndarray:
    assert whole.by_stage is not None
    return whole.by_stage.cpu().numpy()


def _poor_overlap(group: Assessment, whole: Assessment) -> str | None:
    """What fails in the group, unless the whole's own warning says it."""
    known = {test.name for test in whole.tests if not test.passed}
    failed = [test for test in group.tests if test.code == "overlap" and not test.passed]
    return next((f"{test.label}: {test.value:.3g}." for test in failed if test.name not in known), None)


def _points(curve: Curve) -> list[Entry]:
    columns = zip(curve.estimates.tolist(), curve.intervals().tolist(), curve.band().tolist(), strict=True)
    return [
        {"step": step, "estimate": estimate, "interval": interval, "band": band}
        for step, (estimate, interval, band) in enumerate(columns, 1)
    ]
