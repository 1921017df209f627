"""Intervals from influences, summed within trajectories so that their dependence is counted."""

import math
from dataclasses import dataclass

import torch
from scipy.special import stdtrit
from torch import Tensor

from torchope.features.grouping import group, total
from torchope.features.transitions import Transitions

LEVEL = 0.95
LEAST_CLUSTERS = 50


@dataclass(frozen=True, eq=False)
class Errors:
    parts: Tensor  # each cluster's part in an estimate's error
    guesswork: float  # a further standard error, from what no cluster can show

    def __sub__(self, other: "Errors") -> "Errors":
        return Errors(self.parts - other.parts, math.hypot(self.guesswork, other.guesswork))

    def widened(self, guesswork: float) -> "Errors":
        return Errors(self.parts, math.hypot(self.guesswork, guesswork))

    @property
    def standard_error(self) -> float:
        clusters = len(self.parts)
        return math.hypot(float(self.parts.norm()) * (clusters / (clusters - 1)) ** 0.5, self.guesswork)

    def interval(self, value: float, slack: float = 0.0) -> tuple[float, float]:
        """Student's, widened by `slack`. A variance that rests on few clusters has few degrees of freedom."""
        error, freedom = self.standard_error, len(self.parts) - 1.0
        if error > 0:
            unevenness = float((self.parts / error).square().var()) * len(self.parts)
            freedom = min(freedom, 2 / max(unevenness, 1e-12))
        reach = float(stdtrit(freedom, (1 + LEVEL) / 2)) * error + slack
        return value - reach, value + reach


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

    def errors(self, scores: Tensor, start_scores: Tensor, guesswork: float) -> Errors:
        parts = total(scores - scores.mean(), self.of_row, self.count) / len(scores)
        parts += total(start_scores - start_scores.mean(), self.of_start, self.count) / len(start_scores)
        return Errors(parts, guesswork)
