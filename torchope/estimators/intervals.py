"""Intervals from influences, summed within trajectories so that their dependence is counted."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from torchope.features.folds import Clusters
from torchope.features.grouping import total

LEVEL = 0.95


@dataclass(frozen=True, eq=False)
class Errors:
    parts: Tensor  # each cluster's part in an estimate's error
    guesswork: float  # a further standard error, from what no cluster can show
    jumps: Tensor | float = (
        0.0  # on a sample of rows: how far an extreme reward there would move the estimate
    )

    def __sub__(self, other: "Errors") -> "Errors":
        guesswork = math.hypot(self.guesswork, other.guesswork)
        return Errors(self.parts - other.parts, guesswork, self.jumps - other.jumps)

    def widened(self, guesswork: float) -> "Errors":
        return replace(self, guesswork=math.hypot(self.guesswork, guesswork))

    @property
    def standard_error(self) -> float:
        clusters = len(self.parts)
        return math.hypot(float(self.parts.norm()) * (clusters / (clusters - 1)) ** 0.5, self.guesswork)

    def interval(self, value: float, slack: float = 0.0) -> tuple[float, float]:
        down, up = self.reach()
        return value - down - slack, value + up + slack

    def reach(self, level: float = LEVEL, strength: float = 1.0) -> tuple[float, float]:
        """Down and up: Student's, and further on the side where the logs may lack extreme rewards.

        A variance that rests on few clusters has few degrees of freedom. `strength` multiplies the jumps.
        """
        error, freedom = self.standard_error, len(self.parts) - 1.0
        if error > 0:
            unevenness = float((self.parts / error).square().var()) * len(self.parts)
            freedom = min(freedom, 2 / max(unevenness, 1e-12))
        student, normal = float(stdtrit(freedom, (1 + level) / 2)), float(ndtri((1 + level) / 2))
        pulls = (normal**2 * strength * jump / 2 for jump in self._typical_jumps)
        # Few degrees of freedom and large jumps are two signs of one thing, so they are not added.
        down, up = (max(student * error, pull + math.hypot(pull, normal * error)) for pull in pulls)
        return down, up

    @cached_property
    def _typical_jumps(self) -> tuple[float, float]:
        """Down and up, with each row counted by its weight."""
        jumps = torch.as_tensor(self.jumps, dtype=torch.float64)
        largest = float(jumps.abs().max()) or 1.0
        sides = ((sign * jumps / largest).clamp_min(0) for sign in (-1, 1))
        down, up = (largest * float(own.square().sum() / own.sum().clamp_min(1e-300)) for own in sides)
        return down, up


def cluster_errors(clusters: Clusters, scores: Tensor, start_scores: Tensor, guesswork: float) -> Errors:
    parts = total(scores - scores.mean(), clusters.of_row, clusters.count) / len(scores)
    parts += total(start_scores - start_scores.mean(), clusters.of_start, clusters.count) / len(start_scores)
    return Errors(parts, guesswork)
