"""Values that may stand for a missing one."""

import re
from collections.abc import Iterator

import numpy as np

# -9, 99, -998, 999.9, 77 and 888, and the ends of a 16-bit integer.
_USUAL = re.compile(r"-?(9+[78]?|99+\.9+|77+|88+|3276[78])|-[78]|65535")
WORDS = re.compile(
    r"unk(nown)?|missing|un(labell?ed|checked|recorded|assessed|observed|measured|tested|determined|available)"
    r"|no[nt]?[ _-]?(data|known|done|labell?ed|checked|recorded|assessed|observed|measured|tested|available)"
    r"|n[./]?[adk]\.?|don'?t know|refused|pending|[?.–—-]+",
    re.IGNORECASE,
)
# A survey may have one for each reason.
MOST_CODES = 3


def is_usual(value: float) -> bool:
    return bool(_USUAL.fullmatch(f"{value:.7g}"))


def far_values(values: np.ndarray) -> Iterator[float]:
    """Among sorted distinct values, the few beyond a gap as wide as the rest, or alone below 0."""
    found: set[float] = set()
    for low in range(MOST_CODES + 1):
        for high in range(MOST_CODES + 1):
            if len(rest := values[low : len(values) - high]) < 2:
                continue
            below, above, width = values[:low], values[len(values) - high :], rest[-1] - rest[0]
            negative = low and below[-1] <= -1 and rest[0] >= 0
            if (not low or negative or rest[0] - below[-1] >= width) and (
                not high or above[0] - rest[-1] >= width
            ):
                found |= {*below.tolist(), *above.tolist()}
    yield from sorted(found)
