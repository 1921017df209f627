"""The doubly robust estimate, moved towards self-normalised weighting as far as that makes it surer.

Under logged propensities both are consistent, so their difference is a control variate. With variances a and
b, and d for the difference, (1 − λ) of the first and λ of the second vary least at λ = (a − b + d) / 2d.
"""

import torch

from torchope.estimators.weighting import Weighted
from torchope.inference.interval import Inference
from torchope.inference.sampling import SamplingError, influence_by_cluster
from torchope.inference.tails import jumps
from torchope.model.fitted import Fitted


def towards_weighting(fitted: Fitted, robust: Inference, weighted: Weighted | None) -> Inference:
    if weighted is None:
        return robust
    data, steps = fitted.data, float(weighted.weights.sum())
    influence = influence_by_cluster(fitted.clusters, torch.zeros_like(data.reward), weighted.influence)
    extremes = jumps(data, weighted.weights * (len(data) / steps), 1 / steps, fitted.sample)
    first, second = robust.error, SamplingError(influence, {}, extremes)
    a, b, d = (error.standard_error**2 for error in (first, second, first - second))
    best = min(max((a - b + d) / (2 * d), 0.0), 1.0) if d > 0 else 0.0
    # The least variance may still reach further, on fewer degrees of freedom.
    share = min((best, 1.0), key=lambda share: sum(first.towards(second, share).reach()))
    centre = robust.centre + share * (weighted.value - robust.centre)
    return Inference(centre, first.towards(second, share), robust.biases)
