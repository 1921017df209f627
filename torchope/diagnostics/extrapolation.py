"""Signs that an estimate rests on what a model makes of states that the logs hardly show."""

from dataclasses import dataclass

from torchope.estimators.doubly_robust import DoublyRobust
from torchope.features.transitions import Transitions

SIGNIFICANT = 3.0  # standard errors
NEGLIGIBLE = 0.02  # of the spread of a step's reward


@dataclass(frozen=True)
class Extrapolation:
    disagreement: float | None  # between two kernels, where states are measurements
    tolerance: float
    impossible: bool  # no mix of the logged rewards comes near the estimate


def extrapolation(
    data: Transitions, found: DoublyRobust, error: float, second: float | None
) -> Extrapolation:
    """`second` is how far another kernel moves the estimate, and `error` is the standard error."""
    tolerance = SIGNIFICANT * error + NEGLIGIBLE * float(data.reward.std()) / found.cost
    low, high = (float(end) / found.cost for end in data.reward.aminmax())
    # The cost is an estimate too, so the bounds are loose.
    margin = tolerance + 0.25 * max(abs(low), abs(high))
    impossible = not low - margin <= found.value <= high + margin
    return Extrapolation(None if second is None else abs(second), tolerance, impossible)
