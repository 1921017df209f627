"""The result document, built once from the policies' inferences."""

from dataclasses import asdict
from itertools import combinations

import numpy as np

from torchope.base.settings import Settings
from torchope.diagnostics import sensitivity
from torchope.inference.interval import Inference
from torchope.inference.ratios import ratio
from torchope.inference.sampling import LEVEL
from torchope.model.assessment import Assessment, Entry
from torchope.model.bounding import FURTHER, PLOTTED, Bounding
from torchope.model.cautions import notes_of, warnings_of
from torchope.model.description import versions
from torchope.model.fitted import Fitted
from torchope.model.parts import Parts
from torchope.model.ranking import labels_needed, ruled_out
from torchope.policies import Target
from torchope.results.document import FORMAT


def document(
    fitted: Fitted,
    settings: Settings,
    targets: list[Target],
    policies: list[Assessment],
    logging: Assessment,
    bounding: Bounding,
    parts: dict[Assessment, Parts],
    about: Entry,
) -> Entry:
    """`about` is `describe(fitted)`."""
    rows, scale, pairs = fitted.logs._steps, bounding.scale, list(combinations(range(len(policies)), 2))
    answers = [bounding.reported(policy) for policy in policies]
    gaps = {(first, second): answers[first] - answers[second] for first, second in pairs}
    out = ruled_out(len(policies), gaps, settings.sign)
    return {
        "format": FORMAT,
        "objective": settings.objective,
        "gamma": settings.gamma if settings.objective == "discounted" else None,
        "horizon": settings.steps,
        "prefer": settings.prefer,
        "by": settings.by,
        "level": LEVEL,
        "identification": fitted.confounder.findings.identification,
        "policies": [
            _policy(fitted, settings, target, policy, bounding, parts[policy]) | {"ruled_out": beaten}
            for target, policy, beaten in zip(targets, policies, out, strict=True)
        ],
        "differences": [
            _difference(fitted, policies[first], policies[second], bounding, parts) for first, second in pairs
        ],
        "logging": {
            "estimate": logging.inference.estimate,
            "interval": logging.inference.interval(),
            "mean_reward": np.average(
                rows.reward, weights=rows.seen * (1 if rows.weight is None else rows.weight)
            ),
            "endings": int(fitted.data.terminal.sum()),
            "differences": [_difference(fitted, policy, logging, bounding, parts) for policy in policies],
            **parts[logging].entry(),
        },
        **about,
        "run": {"settings": settings.plain(), "versions": versions()},
        "bounding": asdict(scale)
        | {
            "as_interval": bounding.as_interval,
            "strength": bounding.strength,
            "largest_tried": FURTHER[-1],
            "columns": [{"name": name, "strength": strength} for name, strength in scale.columns],
        },
    }


def _policy(
    fitted: Fitted, settings: Settings, target: Target, policy: Assessment, bounding: Bounding, parts: Parts
) -> Entry:
    inference, reported, details = policy.inference, bounding.reported(policy), policy.details or {}
    clip, plain = inference.limits.clip, policy.unadjusted
    values = (inference.centre, *policy.models)
    model_range = (
        [clip(end + inference.to_limit) for end in (min(values), max(values))] if policy.models else None
    )
    curves = None
    if policy.gradient is not None:
        fall, rise = fitted.slopes(policy.gradient)
        low, high = (
            [clip(clip(inference.centre) + slope * error) for error in sensitivity.ERRORS]
            for slope in (-fall, rise)
        )
        curves = {"errors": sensitivity.ERRORS, "low": low, "high": high, "model_range": model_range}
    lows, highs = zip(*bounding.intervals(PLOTTED, policy), strict=True)
    estimates: Entry = {
        name: {"value": clip(value), "interval": None} for name, value in details["estimates"].items()
    }
    if policy.bridge:
        estimates["bridge"] = {"value": policy.bridge.estimate, "interval": policy.bridge.interval()}
    lasting = bounding.scale.lasting and bounding.strength is not None
    return {
        "name": policy.name,
        "estimate": reported.estimate,
        "interval": reported.interval(),
        **details,
        "estimates": estimates | {"unadjusted": {"value": clip(plain.centre), "interval": plain.interval()}},
        "warnings": warnings_of(fitted, target, settings, policy.tests, model_range, lasting)
        + parts.warnings(),
        "notes": notes_of(fitted, target, settings, policy.bridge_share),
        "sensitivity": curves,
        "bounds": bounding.stated(policy),
        "bounds_by_strength": {"strengths": PLOTTED, "low": lows, "high": highs},
        **parts.entry(),
    }


def _difference(
    fitted: Fitted, first: Assessment, second: Assessment, bounding: Bounding, parts: dict[Assessment, Parts]
) -> Entry:
    gains = parts[first] - parts[second]
    reported, modelled = (
        bounding.reported(first) - bounding.reported(second),
        first.inference - second.inference,
    )
    low, high = reported.interval()
    reversing, needed, rows = None, None, len(fitted.data)
    if first.gradient is not None:
        gradient = first.gradient if second.gradient is None else first.gradient - second.gradient
        reversing = sensitivity.reversing_error(modelled.centre, *fitted.slopes(gradient))
    if fitted.confounder.findings.identification == "proxy":
        sizes = [
            side.details["diagnostics"]["effective_sample_size"] for side in (first, second) if side.details
        ]
        needed = labels_needed(modelled, rows, min(sizes))
    return {
        "first": first.name,
        "second": second.name,
        "estimate": reported.estimate,
        "interval": [low, high],
        "distinguishable": low > 0 or high < 0,
        "ratio": _ratio(fitted, bounding.reported(first), bounding.reported(second)),
        "reversing_error": reversing,
        "bounds": bounding.stated(first, second),
        "reversing_strength": bounding.reversing_strength(first, second),
        "labels_needed": needed,
        **gains.entry(),
        "groups_differ": gains.groups_differ(),
    }


def _ratio(fitted: Fitted, first: Inference, second: Inference) -> Entry | None:
    found = ratio(first, second) if fitted.data.reward.min() >= 0 else None
    return None if found is None else {"estimate": found[0], "interval": found[1]}
