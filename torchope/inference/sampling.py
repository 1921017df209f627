"""The sampling error of an estimate, from its influence function.

To first order the error is a sum of independent parts, one for each cluster of rows, so its variance is the
sum of their squares. The interval is Student's, with Satterthwaite's degrees of freedom. Errors that no
cluster can show enter as further independent parts, under their names. Everything subtracts, part by part.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from torchope.features.folds import Clusters
from torchope.features.grouping import total

LEVEL = 0.95


def influence_by_cluster(clusters: Clusters, scores: Tensor, start_scores: Tensor) -> Tensor:
    """Each cluster's part in the error of the mean of the rows' scores plus that of the starts'."""
    parts = total(scores - scores.mean(), clusters.of_row, clusters.count) / len(scores)
    starts = total(start_scores - start_scores.mean(), clusters.of_start, clusters.count) / len(start_scores)
    return (parts + starts) * clusters.inflation


@dataclass(frozen=True, eq=False)
class SamplingError:
    influence: Tensor  # [clusters]
    # Each holds the loadings on independent errors of variance 1. Two estimates share those of one name.
    terms: Mapping[str, Tensor] = field(default_factory=dict)
    jumps: Tensor | float = (
        0.0  # on a sample of rows: how far an extreme reward there would move the estimate
    )
    # [clusters]: the relative error of a denominator that may be near 0, such as a bridge's first stage.
    denominator: Tensor | None = None

    def __sub__(self, other: "SamplingError") -> "SamplingError":
        names = {**self.terms, **other.terms}
        terms = {name: torch.as_tensor(self.terms.get(name, 0) - other.terms.get(name, 0)) for name in names}
        denominator = other.denominator if self.denominator is None else self.denominator
        return SamplingError(self.influence - other.influence, terms, self.jumps - other.jumps, denominator)

    def towards(self, other: "SamplingError", share: float) -> "SamplingError":
        """That of a weighted mean of two estimates."""
        parts = [
            part * error.denominator
            for part, error in ((1 - share, self), (share, other))
            if error.denominator is not None
        ]
        return replace(
            self.times(1 - share) - other.times(-share),
            denominator=sum(parts[1:], parts[0]) if parts else None,
        )

    def times(self, factor: float) -> "SamplingError":
        terms = {name: factor * loadings for name, loadings in self.terms.items()}
        return replace(self, influence=factor * self.influence, terms=terms, jumps=factor * self.jumps)

    def plus(self, name: str, loadings: Tensor | float) -> "SamplingError":
        return replace(self, terms={**self.terms, name: torch.as_tensor(loadings, dtype=torch.float64)})

    def in_proportion(self, whole: "SamplingError", names: tuple[str, ...]) -> "SamplingError":
        """With the terms of a `whole` whose names begin so, scaled as the influences are."""
        factor = float(self.influence.norm() / whole.influence.norm().clamp_min(1e-300))
        borrowed = {name: factor * term for name, term in whole.terms.items() if name.startswith(names)}
        return replace(self, terms={**self.terms, **borrowed})

    @cached_property
    def standard_error(self) -> float:
        clusters = len(self.influence)
        shown = float(self.influence.norm()) * (clusters / (clusters - 1)) ** 0.5
        return math.hypot(shown, *(float(loadings.norm()) for loadings in self.terms.values()))

    def reach(self, level: float = LEVEL, strength: float = 1.0) -> tuple[float, float]:
        """Down and up: Student's, and further on the side where the logs may lack extreme rewards.

        `strength` multiplies the jumps. See `tails`.
        """
        error, chance = self.standard_error, (1 + level) / 2
        student, normal = float(stdtrit(self._freedom, chance)), float(ndtri(chance))
        pulls = (normal**2 * strength * jump / 2 for jump in self._typical_jumps)
        # Few degrees of freedom and large jumps are two signs of one thing, so they are not added.
        down, up = (max(student * error, pull + math.hypot(pull, normal * error)) for pull in pulls)
        return self._fieller(down, normal, 1), self._fieller(up, normal, -1)

    def _fieller(self, reach: float, normal: float, side: int) -> float:
        """A ratio that is δ too high has the influence ψ + δ κ, where κ is its denominator's relative error.

        The reach is the δ that lies so many of those standard errors out, as in Anderson and Rubin's test.
        """
        if self.denominator is None or not reach:
            return reach
        room = 1 - normal**2 * float(self.denominator @ self.denominator)
        pull = side * normal**2 * float(self.influence @ self.denominator)
        return (pull + math.sqrt(pull**2 + room * reach**2)) / room if room > 0 else math.inf

    @cached_property
    def _freedom(self) -> float:
        """A variance that rests on few clusters has few degrees of freedom."""
        shares = (self.influence / max(self.standard_error, 1e-300)).square()
        return min(len(shares) - 1.0, 2 / max(float(shares.var()) * len(shares), 1e-12))

    @cached_property
    def _typical_jumps(self) -> tuple[float, float]:
        """Down and up, with each row counted by its weight."""
        jumps = torch.as_tensor(self.jumps, dtype=torch.float64)
        largest = float(jumps.abs().max()) or 1.0
        sides = ((sign * jumps / largest).clamp_min(0) for sign in (-1, 1))
        down, up = (largest * float(side.square().sum() / side.sum().clamp_min(1e-300)) for side in sides)
        return down, up
