"""States with measurements, as Nyström features of a Gaussian kernel (Williams and Seeger 2001).

With K the kernel matrix of some centres, ψ(s) = K^(−½) k(centres, s) has about the kernel for inner product.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchope.features.grouping import subsample
from torchope.features.regressions import multinomial, ridge, sandwich
from torchope.features.representation import MOST_TERMS, Representation, outer, paired
from torchope.features.transitions import Transitions

CENTRES, FEW_BUMPS = 128, 8
REACH = 1.2  # the root mean square of a scaled point's length; two typical points have a kernel of 0.24
PIECE = 8_192
CACHED_VALUES = 30_000_000
REGRESSED_ROWS, VARIANCE_ROWS = 50_000, 100_000
LEAST_RIDGE = 0.1


class Bumps(NamedTuple):
    """How many of the smoothest are kept, and how many the outcomes and the actions were seen to need."""

    kept: int = CENTRES
    outcomes: int = CENTRES
    actions: int = CENTRES

    @property
    def needed(self) -> int:
        return max(self.outcomes, self.actions)


@dataclass(frozen=True, eq=False)
class GaussianFeatures(Representation):
    """A constant, linear terms, and the kernel's features, the smoothest first."""

    points: Tensor  # [m, k]: every state, standardised
    relevance: Tensor  # [k]: one over each coordinate's bandwidth
    centres: Tensor  # [c, k]
    whitening: Tensor  # [c, r]: the inverse root of the centres' kernel matrix
    table: Tensor | None = None  # every state's features, where they fit in memory
    bumps: Bumps | None = None  # all, unless held-out rows chose
    sample_rows = 30_000
    negligible = 0.04

    def __len__(self) -> int:
        return len(self.points)

    @property
    def width(self) -> int:
        return 1 + self.points.shape[1] + self.whitening.shape[1]

    @property
    def straight(self) -> Tensor:
        """Marks the coordinates that no bump reads."""
        return self.relevance == 0

    def with_bumps(self, count: int) -> "GaussianFeatures":
        """With so many of the smoothest bumps."""
        return nystrom(self.points, self.relevance, self.centres, Bumps(count))

    def __call__(self, state: Tensor) -> Tensor:
        if self.table is not None:
            return self.table.index_select(0, state)
        points = self.points[state].double()
        bumps = gaussian(points * self.relevance, self.centres * self.relevance) @ self.whitening
        return torch.cat([torch.ones_like(points[:, :1]), points / points.shape[1] ** 0.5, bumps], 1)

    def linear(self, state: Tensor) -> Callable[[Tensor], Tensor]:
        design = cache(self(state).to)
        return lambda coefficients: design(coefficients.dtype) @ coefficients

    def apply(self, coefficients: Tensor) -> Tensor:
        if self.table is not None:
            return self.table @ coefficients
        return torch.cat([self(part) @ coefficients for part in self.every_state()])

    def regress(self, state: Tensor, values: Tensor, weight: Tensor, penalty: float = 0.0) -> Tensor:
        rows = subsample(len(state), REGRESSED_ROWS, 0, state.device)
        root = weight[rows, None].sqrt()
        return ridge(root * self(state[rows]), root * values[rows], max(penalty, LEAST_RIDGE))

    def residuals(self, data: Transitions, cluster: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        def left(values: Tensor, weight: Tensor) -> Tensor:
            found = torch.empty_like(values)
            for action in range(data.actions):
                rows = (data.action == action).nonzero()[:, 0]
                design, root = self(data.state[rows]), weight[rows, None].sqrt()
                found[rows] = values[rows] - design @ ridge(root * design, root * values[rows], LEAST_RIDGE)
            return found

        return left

    def behaviour(self, data: Transitions, mass: Tensor, seed: int) -> Tensor:
        rows = subsample(len(data), REGRESSED_ROWS, seed, mass.device)
        used = 1 + self.points.shape[1] + 2 * (self.bumps or Bumps()).actions
        design, action = self(data.state[rows])[:, :used], data.action[rows]
        slopes = design.new_zeros(mass.shape[1], self.width, data.actions)
        for level, weight in zip(slopes, mass[rows].T, strict=True):
            level[:used] = multinomial(design, action, data.actions, weight)
        return torch.stack([self.apply(level) for level in slopes], 1).softmax(2)

    def variances(
        self, state: Tensor, inputs: Tensor, noise: Tensor, wanted: Tensor, usual: Tensor
    ) -> Tensor:
        parts = subsample(len(state), VARIANCE_ROWS, 0, state.device).split(PIECE)
        covariance = sandwich(
            ((outer(inputs[rows], self(state[rows])), noise[rows]) for rows in parts), usual
        )
        pieces = (outer(wanted[part], self(part)) for part in self.every_state())
        return torch.cat([((piece @ covariance) * piece).sum(1) for piece in pieces])

    def summary(self, data: Transitions) -> Tensor:
        points = self.points[data.state][:, self.relevance.argsort(descending=True)[: MOST_TERMS - 2]]
        return torch.cat([points, points[:, :2].abs()], 1)

    def with_levels(self, codes: Tensor, level: Tensor) -> "GaussianFeatures":
        count = len(self.centres)
        centres = torch.cat([self.centres, codes[level[torch.arange(count) * len(level) // count]]], 1)
        relevance = torch.cat([self.relevance, self.relevance.max().expand(codes.shape[1])])
        return nystrom(paired(self.points, codes), relevance, centres, self._with_more(0)).tabulated()

    def second_opinion(self) -> "GaussianFeatures":
        """A narrower kernel that trusts the relevances less, with more bumps."""
        # Across very many coordinates a flat kernel would be a spike at each centre, so it is flattened less.
        flatter = self.relevance ** min(1.0, max(0.25, len(self.relevance) / 80))
        spread = (self.centres.double().var(0) @ flatter**2).clamp_min(1e-3 * float(flatter.max()) ** 2)
        scale = 1.4 * REACH * flatter / spread.sqrt()
        return nystrom(self.points, scale, self.centres, self._with_more(0.5)).tabulated()

    def _with_more(self, share: float) -> Bumps | None:
        return self.bumps and self.bumps._replace(kept=FEW_BUMPS + int((1 + share) * self.bumps.kept))

    def collect(self, mass: Tensor) -> Tensor:
        """The sum of the features over a mass at every state."""
        if self.table is not None:
            return mass @ self.table
        return torch.stack([mass[part] @ self(part) for part in self.every_state()]).sum(0)

    def every_state(self) -> tuple[Tensor, ...]:
        """All states, in pieces whose features fit in the cache of a processor."""
        return torch.arange(len(self.points), device=self.points.device).split(PIECE)

    def tabulated(self, most: int = CACHED_VALUES) -> "GaussianFeatures":
        if self.table is not None or len(self.points) * self.width > most:
            return self
        table = self.centres.new_empty(len(self.points), self.width)
        for part in self.every_state():
            table[part] = self(part)
        return replace(self, table=table)


def as_gaussian(features: Representation, data: Transitions) -> GaussianFeatures:
    """For a regression over discrete states: exact for the commonest, and by their columns for the rest."""
    if isinstance(features, GaussianFeatures):
        return features
    assert features.points is not None
    centres = features.points[data.presence.argsort(descending=True, stable=True)[: 2 * CENTRES]]
    scale = REACH / centres.double().var(0, correction=0).sum().clamp_min(1e-6).sqrt()
    return nystrom(features.points, scale.expand(centres.shape[1]), centres).tabulated()


def gaussian(left: Tensor, right: Tensor) -> Tensor:
    exponent = torch.addmm(-0.5 * right.square().sum(1), left, right.T)
    return exponent.sub_(0.5 * left.square().sum(1, keepdim=True)).clamp_(-60, 0).exp_()


def nystrom(
    points: Tensor, relevance: Tensor, centres: Tensor, bumps: Bumps | None = None
) -> GaussianFeatures:
    centres = centres.double()
    values, vectors = torch.linalg.eigh(gaussian(centres * relevance, centres * relevance))
    kept = (values > 1e-6 * values[-1]).nonzero()[:, 0].flip(0)[: bumps and bumps.kept]
    return GaussianFeatures(points, relevance, centres, vectors[:, kept] / values[kept].sqrt(), bumps=bumps)
