"""Features whose inner product is the kernel on states."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

PIECE = 8_192
CACHED_VALUES = 30_000_000
STRIP = 96


@dataclass(frozen=True, eq=False)
class DeltaFeatures:
    """One indicator for each state: the paper's kernel 1{s = s'}. Large tables never call it."""

    width: int
    points: Tensor | None = None  # [m, k]: indicators of every state's categories, for a user's network

    def __call__(self, state: Tensor) -> Tensor:
        return torch.nn.functional.one_hot(state, self.width).double()


@dataclass(frozen=True, eq=False)
class GaussianFeatures:
    """A constant, linear terms, and Nyström features of a Gaussian kernel."""

    points: Tensor  # [m, k]: every state, standardised
    relevance: Tensor  # [k]: one over each coordinate's bandwidth
    centres: Tensor  # [c, k]
    whitening: Tensor  # [c, r]: the inverse root of the centres' kernel matrix
    table: Tensor | None = None  # every state's features, where they fit in memory

    @property
    def width(self) -> int:
        return 1 + self.points.shape[1] + self.whitening.shape[1]

    def __call__(self, state: Tensor) -> Tensor:
        if self.table is not None:
            return self.table.index_select(0, state)
        points = self.points[state].double()
        bumps = gaussian(points * self.relevance, self.centres * self.relevance) @ self.whitening
        return torch.cat([torch.ones_like(bumps[:, :1]), points / points.shape[1] ** 0.5, bumps], 1)

    def apply(self, coefficients: Tensor) -> Tensor:
        """Some functions at every state, [m, J], from their coefficients, [width, J]."""
        if self.table is not None:
            return self.table @ coefficients
        return torch.cat([self(part) @ coefficients for part in self.every_state()])

    def collect(self, mass: Tensor) -> Tensor:
        """The sum of the features over a mass at every state."""
        if self.table is not None:
            return mass @ self.table
        return torch.stack([mass[part] @ self(part) for part in self.every_state()]).sum(0)

    def every_state(self) -> tuple[Tensor, ...]:
        """All states, in pieces whose features fit in the cache of a processor."""
        return torch.arange(len(self.points), device=self.points.device).split(PIECE)

    def tabulated(self) -> "GaussianFeatures":
        if len(self.points) * self.width > CACHED_VALUES:
            return self
        return replace(self, table=torch.cat([self(part) for part in self.every_state()]))


Features = DeltaFeatures | GaussianFeatures


def gaussian(left: Tensor, right: Tensor) -> Tensor:
    exponent = torch.addmm(-0.5 * right.square().sum(1), left, right.T)
    return exponent.sub_(0.5 * left.square().sum(1, keepdim=True)).clamp_(-60, 0).exp_()


def nystrom(points: Tensor, relevance: Tensor, centres: Tensor) -> GaussianFeatures:
    centres = centres.double()
    values, vectors = torch.linalg.eigh(gaussian(centres * relevance, centres * relevance))
    kept = values > 1e-6 * values[-1]
    return GaussianFeatures(points, relevance, centres, vectors[:, kept] / values[kept].sqrt())


def gram_of(design: Tensor) -> Tensor:
    """designᵀ design. Only the strips on and above the diagonal are multiplied out."""
    gram = design.new_empty(design.shape[1], design.shape[1])
    for first in range(0, len(gram), STRIP):
        strip = design[:, first : first + STRIP].T @ design[:, first:]
        gram[first:, first : first + STRIP], gram[first : first + STRIP, first:] = strip.T, strip
    return gram


def ridge(design: Tensor, targets: Tensor, penalty: float) -> Tensor:
    """The coefficients of a ridge regression."""
    gram = design.T @ design
    gram.diagonal().add_(penalty)
    return torch.linalg.solve(gram, design.T @ targets)
