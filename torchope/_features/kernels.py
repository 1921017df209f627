"""Features whose inner product is the kernel on states."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class DeltaFeatures:
    """One indicator for each state: the paper's kernel 1{s = s'}. Large tables never call it."""

    width: int

    def __call__(self, state: Tensor) -> Tensor:
        return torch.nn.functional.one_hot(state, self.width).double()


@dataclass(frozen=True, eq=False)
class GaussianFeatures:
    """A constant, linear terms, and Nyström features of a Gaussian kernel, computed on demand."""

    points: Tensor  # [m, k]: every state, standardised
    relevance: Tensor  # [k]: one over each coordinate's bandwidth
    centres: Tensor  # [c, k]
    whitening: Tensor  # [c, r]: the inverse root of the centres' kernel matrix

    @property
    def width(self) -> int:
        return 1 + self.points.shape[1] + self.whitening.shape[1]

    def __call__(self, state: Tensor) -> Tensor:
        points = self.points[state].double()
        bumps = gaussian(points * self.relevance, self.centres * self.relevance) @ self.whitening
        return torch.cat([torch.ones_like(bumps[:, :1]), points / points.shape[1] ** 0.5, bumps], 1)


Features = DeltaFeatures | GaussianFeatures


def gaussian(left: Tensor, right: Tensor) -> Tensor:
    exponent = torch.addmm(-0.5 * right.square().sum(1), left, right.T)
    return exponent.sub_(0.5 * left.square().sum(1, keepdim=True)).clamp_(-60, 0).exp_()


def nystrom(points: Tensor, relevance: Tensor, centres: Tensor) -> GaussianFeatures:
    centres = centres.double()
    values, vectors = torch.linalg.eigh(gaussian(centres * relevance, centres * relevance))
    kept = values > 1e-6 * values[-1]
    return GaussianFeatures(points, relevance, centres, vectors[:, kept] / values[kept].sqrt())
