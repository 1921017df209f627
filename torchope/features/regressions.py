"""Penalised regressions on a design matrix."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

STRIP = 96
SANDWICH_RIDGE = 0.3
DISTINCT = 1e-13  # the least share of a column's square that is more than rounding
RECTIFYING, DAMPING = 60, 10.0  # rounds, and rows that keep a lone row from meeting a moment by itself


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


def block_products(left: Tensor, weights: Tensor, right: Tensor) -> Tensor:
    """The matrix whose block (i, j) is Σ weights[:, i, j] · left rightᵀ."""
    columns, mixes = _spanning(weights.flatten(1))
    blocks = left.new_zeros(len(columns), left.shape[1], right.shape[1])
    left = left.T.contiguous()
    for block, column in zip(blocks, columns, strict=True):
        # A target's weight on one action is zero at most states, if it is sure of itself.
        rows = column.nonzero()[:, 0] if 2 * column.count_nonzero() < len(column) else slice(None)
        block += (left[:, rows] * column[rows]) @ right[rows]
    whole = (mixes.T @ blocks.flatten(1)).view(*weights.shape[1:], *blocks.shape[1:])
    return whole.transpose(1, 2).flatten(2).flatten(0, 1)


def _spanning(weights: Tensor) -> tuple[Tensor, Tensor]:
    """Some columns of `weights`, [r, n], and the mixes of them that give every column, [r, J].

    Many blocks repeat others, by symmetry or because U is independent of the state.
    """
    sizes = weights.norm(dim=0)
    unit = weights / sizes.clamp_min(1e-300)
    gram = unit.T @ unit
    left, kept = gram.clone(), []
    for place in range(len(gram)):
        if left[place, place] > DISTINCT:
            kept.append(place)
            left -= torch.outer(left[place], left[place] / left[place, place])
    return unit.T[kept], torch.linalg.solve(gram[kept][:, kept], gram[kept]) * sizes


def rectified(design: Tensor, mass: Tensor, weights: Tensor) -> Tensor:
    """Weights whose function, cut off at zero, has about the moments that these have uncut.

    A bare cut would add weight just where the function is least.
    """
    weighted, uncut = design * mass[:, None], design @ weights
    root = torch.linalg.cholesky(weighted.T @ design + DAMPING * torch.eye(len(weights)).to(weights))
    for _ in range(RECTIFYING):
        lacking = (uncut - (design @ weights).clamp_min(0)) @ weighted
        weights = weights + torch.cholesky_solve(lacking[:, None], root)[:, 0]
    return weights
