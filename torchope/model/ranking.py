"""Which policies can be ruled out as the best, and what it would take to confirm a ranking."""

import math

from torchope.inference.interval import Inference
from torchope.inference.sampling import LEVEL

SURE = 2.8  # standard errors: a gap this large is told from 0 four times in five
LEAST_LABELS = 100  # effective ones, under each policy's weights


def ruled_out(count: int, differences: dict[tuple[int, int], Inference], sign: int = 1) -> list[bool]:
    """The best policy meets every other, so each meeting gets an equal part of the chance of a mistake."""
    out = [False] * count
    for (first, second), difference in differences.items():
        low, high = sorted(sign * end for end in difference.interval(1 - (1 - LEVEL) / (count - 1)))
        out[first] |= high < 0
        out[second] |= low > 0
    return out


def labels_needed(difference: Inference, rows: int, effective: float) -> int | None:
    """About how many labelled rows would show a difference with no help from the proxies.

    The standard error is scaled from all the rows down to those. None if all the rows would not do.
    """
    error, gap = SURE * difference.error.standard_error, abs(difference.estimate)
    if not error < gap:
        return None
    needed = rows * max((error / gap) ** 2, LEAST_LABELS / max(effective, 1))
    unit = 10 ** (math.floor(math.log10(needed)) - 1)
    return min(math.ceil(needed / unit) * unit, rows)
