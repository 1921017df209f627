"""How far the logs support an estimate: its overlap, and how far it leans on the form of the values.

The error of the values' features shows in no row. A refit on other features moves the estimate by Δ. If two
fits each err with the variance σ², and correlate by r ≤ ½, then E[Δ²] = 2σ² (1 − r) ≥ σ². So Δ is its
loading.
"""

import math
from dataclasses import replace

from torch import Tensor

from torchope.base.settings import Settings
from torchope.diagnostics import checks
from torchope.diagnostics.extrapolation import extrapolation
from torchope.diagnostics.overlap import LEAST_ROWS, Overlap, overlap
from torchope.estimators.estimands import Estimand
from torchope.estimators.roughness import path_error
from torchope.estimators.weighting import self_normalised
from torchope.inference.interval import BiasBound, Inference
from torchope.inference.sampling import SamplingError
from torchope.latent.uncertainty.delta_method import SECOND_ORDER
from torchope.model.estimation import Answer, estimate, inferred
from torchope.model.fitted import Fitted
from torchope.model.items import ForItems
from torchope.model.targets import never_logged
from torchope.model.weighting import towards_weighting
from torchope.policies import Target

FEATURES, PATHS = "features of the values", "paths"
# Each takes another pass over the rows, so a part of a value has them in the same proportion as the whole.
BORROWED = (FEATURES, PATHS, SECOND_ORDER)


def supported(
    fitted: Fitted,
    target: Target,
    estimand: Estimand,
    settings: Settings,
    found: Answer,
    key: str,
    whole: SamplingError | None,
) -> tuple[Inference, list[checks.Check]]:
    """For a part of a value, `whole` is the error of that value."""
    data, posterior, score = fitted.data, fitted.posterior, found.score
    ratio, never = fitted.nuisances.nodes.at_states(score.ratio), never_logged(fitted, target, settings)
    weighted = self_normalised(data, posterior, estimand)
    cover, cells = overlap(
        data, posterior, never, ratio, score, settings.objective == "episode", bool(weighted)
    )
    if fitted.by_bridge:
        cover = _for_the_bridge(fitted, cover)
    if whole:
        # A part is meant to rest on a small share of the rows.
        cover = replace(cover, least_sample_size=LEAST_ROWS)
    refit, along = (None, 0.0) if whole else _refitted(fitted, estimand, settings, found)
    error, moved = inferred(fitted, score).error, None if refit is None else float(refit.norm())
    beyond = extrapolation(data, score, math.hypot(error.standard_error, along), moved)
    biases = cover.biases(cells, score.weights, key)
    if beyond.impossible:
        biases[f"overlap of {key}"] = BiasBound(down=math.inf, up=math.inf)
    if whole:
        error = error.in_proportion(whole, BORROWED)
    else:
        error = error.plus(FEATURES, 0.0 if refit is None else refit).plus(f"{PATHS} of {key}", along)
    inference = towards_weighting(fitted, Inference(score.value, error, biases), weighted)
    tests = [*checks.overlap_checks(cover), *checks.extrapolation_checks(beyond)]
    if fitted.by_bridge:
        # The others are of weights and values that the answer does not use.
        tests = [test for test in tests if test.name in ("unlogged_share", "effective_endings")]
    return (
        fitted.allowing(inference, tests, score, key) if isinstance(fitted, ForItems) else (inference, tests)
    )


def _for_the_bridge(fitted: Fitted, cover: Overlap) -> Overlap:
    """These weights are not the bridge's. What they show of unlogged steps holds for it too."""
    endings = cover.effective_endings if fitted.data.moved.any() else None
    return replace(cover, effective_sample_size=math.inf, largest_weight_share=0.0, effective_endings=endings)


def _refitted(
    fitted: Fitted, estimand: Estimand, settings: Settings, found: Answer
) -> tuple[Tensor | None, float]:
    """How far the estimate moves with the same weights and other values, and a network's `path_error`."""
    data, score, chosen = fitted.data, found.score, fitted.nuisances.chosen(settings)
    refits = [
        estimate(other, estimand, replace(settings, values="kernel"), weights_of=(chosen, score))
        for other in fitted.nuisances.refits(settings)
    ]
    shifts = data.reward.new_tensor([refit.value - found.uncorrected for refit in refits])
    missed, along = [refit.missed for refit in refits if refit.missed is not None], 0.0
    if chosen.on_network and score.missed is not None:
        # The squares of a discount that sums to n sum to n / 2.
        steps = settings.steps or 2 * (
            len(data) / len(data.starts) if settings.objective == "average" else 1 / score.cost
        )
        along = path_error(score.missed, missed, score.weights, 1 / score.cost, steps)
    return shifts / len(refits) ** 0.5 if refits else None, along
