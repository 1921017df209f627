"""Intervals from influences, summed within trajectories so that their dependence is counted."""

from dataclasses import dataclass

import torch
from scipy.special import stdtrit
from torch import Tensor

from torchope._grouping import group, total
from torchope._transitions import Transitions

LEVEL = 0.95
LEAST_CLUSTERS = 50

Interval = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Clusters:
    """Whole trajectories or, where those are few, stretches of them."""

    of_row: Tensor
    of_start: Tensor
    count: int

    @classmethod
    def of(cls, data: Transitions) -> "Clusters":
        starts = torch.arange(len(data.starts), device=data.row.device)
        if len(starts) >= LEAST_CLUSTERS:
            return cls(data.trajectory, starts, len(starts))
        stretch = torch.arange(len(data), device=starts.device) * LEAST_CLUSTERS // len(data)
        index, first = group(stretch)
        opening = torch.searchsorted(data.trajectory, starts).clamp(max=len(data) - 1)
        return cls(index, index[opening], len(first))

    def errors(self, scores: Tensor, start_scores: Tensor | None = None) -> Tensor:
        """Each cluster's part in the error of the mean score."""
        errors = total(scores - scores.mean(), self.of_row, self.count) / len(scores)
        if start_scores is not None:
            errors += total(start_scores - start_scores.mean(), self.of_start, self.count) / len(start_scores)
        return errors


def standard_error(errors: Tensor) -> float:
    return float(errors.square().sum() * len(errors) / (len(errors) - 1)) ** 0.5


def interval(value: float, errors: Tensor, slack: float = 0.0) -> Interval:
    """Student's interval, widened by `slack`. A variance that rests on few clusters gets few degrees of freedom."""
    squares = (errors / errors.abs().max().clamp_min(1e-300)).square()
    unevenness = float((squares - squares.mean()).square().sum())
    freedom = 2 * float(squares.sum()) ** 2 / unevenness if unevenness > 0 else len(errors)
    reach = float(stdtrit(min(freedom, len(errors) - 1), (1 + LEVEL) / 2)) * standard_error(errors) + slack
    return value - reach, value + reach
