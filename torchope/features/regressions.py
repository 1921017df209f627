"""Penalised regressions on a design matrix."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

STRIP = 96
SANDWICH_RIDGE = 0.3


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


def sandwich(pieces: Iterable[tuple[Tensor, Tensor]], usual: Tensor) -> Tensor:
    """The covariance of a ridge regression's coefficients, from pieces of its design and their noise."""
    gram = spread = usual.new_zeros(())
    for design, noise in pieces:
        gram = gram + design.T @ design
        spread = spread + design.T @ (design * noise[:, None])
    prior = SANDWICH_RIDGE * torch.eye(len(gram)).to(gram)
    return torch.linalg.solve(gram + prior, torch.linalg.solve(gram + prior, spread + usual * prior).T)


def multinomial(design: Tensor, label: Tensor, classes: int, weight: Tensor) -> Tensor:
    """The coefficients of a ridge logistic regression, by L-BFGS in whitened coordinates."""
    gram = design.T @ (weight[:, None] * design) / classes + torch.eye(design.shape[1]).to(design)
    whitening = torch.linalg.inv(torch.linalg.cholesky(gram)).T
    design, scale = (design @ whitening).float(), whitening.float()
    coefficients = design.new_zeros(len(gram), classes, requires_grad=True)

    def loss() -> Tensor:
        # Softmax is slow over a short last dimension.
        misses = -(coefficients.T @ design.T).log_softmax(0).gather(0, label[None])[0]
        return misses.double() @ weight + 0.5 * (scale @ coefficients).square().sum()

    minimise(loss, coefficients, rounds=25)
    return whitening @ coefficients.detach().double()


def minimise(loss: Callable[[], Tensor], *weights: Tensor, rounds: int = 60) -> None:
    optimiser = torch.optim.LBFGS(
        weights, max_iter=rounds, tolerance_change=1e-2, line_search_fn="strong_wolfe"
    )

    def step() -> Tensor:
        optimiser.zero_grad()
        value = loss()
        value.backward()
        return value

    optimiser.step(step)
