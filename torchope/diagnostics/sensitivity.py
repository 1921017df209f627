"""How far an estimate moves, to first order, if the posterior is wrong.

An error of ε moves a share ε of every row's posterior to the level that changes the estimate most. The total
variation from the model's posterior is then at most ε.
"""

from torch import Tensor

ERRORS = (0.0, 0.01, 0.02, 0.05, 0.1, 0.2)
RARE = 0.01  # nodes in the far tails of a continuous confounder are no place to move probability to


def slopes(gradient: Tensor, marginals: Tensor, prior: Tensor) -> tuple[float, float]:
    """The most that the estimate can fall, and rise, for each unit of error."""
    held = float((gradient * marginals).sum() / len(gradient))
    open_to = gradient if prior.min() >= RARE else gradient[:, prior >= RARE]
    by_level = open_to.T.contiguous()
    low, high = by_level.amin(0), by_level.amax(0)
    return max(held - float(low.mean()), 0.0), max(float(high.mean()) - held, 0.0)


def reversing_error(difference: float, fall: float, rise: float) -> float | None:
    """The least error that changes a difference's sign, or None if none can."""
    slope = fall if difference > 0 else rise
    return abs(difference) / slope if slope > abs(difference) else None
