"""The interface behind which states are a table or a kernel: features ψ(s), and regressions on them.

A function of the state is ψ(s)ᵀθ. With weights w and a penalty λ, its ridge regression on values y is

    θ = (Σ w ψψᵀ + λ)⁻¹ Σ w ψ y.

Under a table's indicators that is each state's mean, with λ imagined rows whose value is 0.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from torchope.features.transitions import Transitions

MOST_TERMS, DEGREE = 8, 3


class Representation(ABC):
    """A `state` is a tensor of places among the m states of some `Transitions`."""

    points: Tensor | None  # [m, k]: every state as the input of a network
    sample_rows: ClassVar[int]  # as many as a test or a side regression can afford
    negligible: ClassVar[float]  # a correlation that errors of fit alone can leave between residuals

    @abstractmethod
    def __len__(self) -> int:
        """m."""

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of features."""

    @abstractmethod
    def linear(self, state: Tensor) -> Callable[[Tensor], Tensor]:
        """From coefficients, [width, J], to their functions at these states."""

    @abstractmethod
    def apply(self, coefficients: Tensor) -> Tensor:
        """Some functions at every state, [m, J], from their coefficients."""

    @abstractmethod
    def regress(self, state: Tensor, values: Tensor, weight: Tensor, penalty: float = 0.0) -> Tensor:
        """θ, [width, J]. A direction that no row reaches gets 0, whatever the penalty."""

    @abstractmethod
    def residuals(self, data: Transitions, cluster: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """From values, [n, J], and weights, to what each row's state and action leave unexplained."""

    @abstractmethod
    def behaviour(self, data: Transitions, mass: Tensor, seed: int) -> Tensor:
        """π_b at every state, [m, K, A], from rows that count for `mass`, [n, K], at each level."""

    @abstractmethod
    def variances(
        self, state: Tensor, inputs: Tensor, noise: Tensor, wanted: Tensor, usual: Tensor
    ) -> Tensor:
        """The sandwich variance at every state, [m], of a regression on ψ(S) ⊗ `inputs`, [n, B].

        It is of the prediction for the inputs `wanted`, [m, B]. `noise` is each row's variance, and `usual`
        is that of the rows which the penalty imagines.
        """

    @abstractmethod
    def summary(self, data: Transitions) -> Tensor:
        """Up to `MOST_TERMS` numbers that stand for each row's state in a test, the most telling first."""

    @abstractmethod
    def with_levels(self, codes: Tensor, level: Tensor) -> "Representation":
        """Of the pairs s · K + u, with the `codes` of u, [K, c], as more columns. `level` is each row's u."""

    def second_opinion(self) -> "Representation | None":
        """Other features that are as good a choice, unless these leave nothing to choose."""
        return None

    def tabulated(self, most: int) -> "Representation":
        """With every state's features at hand, if that takes at most so many numbers."""
        return self


def contrasts(size: int) -> Tensor:
    """Polynomials in a category's rank, [size, up to DEGREE], without the constant."""
    powers = torch.linspace(-1, 1, size)[:, None] ** torch.arange(min(size, DEGREE + 1))
    return torch.linalg.qr(powers).Q[:, 1:] * size**0.5


def paired(points: Tensor, codes: Tensor) -> Tensor:
    """Every point beside every code."""
    return torch.cat([points.repeat_interleave(len(codes), 0), codes.repeat(len(points), 1)], 1)


def outer(left: Tensor, right: Tensor) -> Tensor:
    """Each row's products of a column of one with a column of the other."""
    return (left[:, :, None] * right[:, None]).flatten(1)
