"""Whether flat columns are the pixels of a picture, and how they are laid out.

A pixel goes with the one below it, which lies a whole line of columns further on. So the line's length is a
lag that divides the columns, and at which they agree. Of several such, the squarest picture's is taken.
"""

import math

from torch import Tensor

ROWS, LEAST_SIDE, COLOURS = 2_000, 6, 3
SIGNIFICANT = 4.5  # standard errors over the columns


def as_pictures(values: Tensor, standard: Tensor) -> Tensor | None:
    """The `values`, [m, p], as [m, colours, height, width]. `standard` are the same, standardised."""
    standard, columns = standard[:: len(standard) // ROWS + 1], standard.shape[1]
    agreement = {}
    for lag in range(LEAST_SIDE, columns // LEAST_SIDE + 1):
        if columns % lag == 0:
            pairs = (standard[:, lag:] * standard[:, :-lag]).mean(0)
            agreement[lag] = float(pairs.mean()), float(pairs.std()) / len(pairs) ** 0.5
    means = [mean for mean, _ in agreement.values()]
    layouts = [
        _laid_out(values, lag)
        for lag, (mean, error) in agreement.items()
        if mean > SIGNIFICANT * error and 2 * mean >= min(means) + max(means)
    ]
    return min(layouts, key=lambda one: abs(math.log(one.shape[2] / one.shape[3])), default=None)


def _laid_out(values: Tensor, line: int) -> Tensor:
    """Colours lie side by side, or in planes. They are assumed if that makes the picture squarer."""
    lines = values.shape[1] // line
    if line % COLOURS == 0 and line > math.sqrt(COLOURS) * lines:
        return values.reshape(len(values), lines, -1, COLOURS).permute(0, 3, 1, 2)
    planes = COLOURS if lines % COLOURS == 0 and lines > math.sqrt(COLOURS) * line else 1
    return values.reshape(len(values), planes, -1, line)
