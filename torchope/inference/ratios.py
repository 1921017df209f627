"""The ratio of two values that are never negative (Fieller 1954).

A / B = r just when A − r B = 0, so the interval holds every r at which that difference's interval holds 0.
It thereby keeps all that the two share: their rows, their bounds on bias and their identified set.
"""

import math
from functools import cache

from scipy.optimize import brentq

from torchope.inference.interval import Inference


def ratio(first: Inference, second: Inference) -> tuple[float, list[float]] | None:
    """The estimate and the interval. None if the second is estimated at 0."""
    if second.estimate <= 0:
        return None
    inverse = _least(second, first)
    return first.estimate / second.estimate, [_least(first, second), 1 / inverse if inverse else math.inf]


def _least(first: Inference, second: Inference) -> float:
    """The search is over the second's share w in (1 − w) A − w B, which is bounded where r is not."""

    @cache
    def lead(share: float) -> float:
        return (first.times(1 - share) - second.times(share)).interval()[0]

    even = first.estimate / (first.estimate + second.estimate)
    if lead(0.0) <= 0 or not math.isfinite(lead(even)):
        return 0.0
    share = brentq(lead, 0.0, even, rtol=1e-7) if lead(even) < 0 else even
    return share / (1 - share) if share < 1 else math.inf
