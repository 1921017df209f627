"""Solving with the information I = E[s sᵀ] + the prior's precision, where s is a row's score.

A trunk's last layers have few weights and many rows, so I is formed and factored once. Tables can have
millions of weights, and conjugate gradients need only products with I.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchope._grouping import chunks, group
from torchope._latent.heads import Heads, flat
from torchope._latent.network import Inputs

DENSE_WEIGHTS, DENSE_ROWS = 3_000, 20_000
WORK = 3e8  # the scores' entries that one iterative solve may visit

Solver = Callable[[Tensor], Tensor]


def information_solver(heads: Heads, inputs: Inputs, scores: Tensor, count: Tensor) -> Solver:
    """`scores`, [n, P], are in the heads' outputs, and each stands for `count` rows."""
    tables = not any(given.is_floating_point() for given in inputs.values())
    if not tables and len(heads.precision) <= DENSE_WEIGHTS:
        return _factored(heads, inputs, scores)
    # Where an outcome is nearly certain, squared scores vanish faster than the curvature, which is the pull.
    precision = heads.precision + heads.collect(inputs, scores * count[:, None]).abs() * tables
    rows, factor = float(count.sum()), scores * count.sqrt()[:, None]
    if tables:
        inputs, factor = _pooled(inputs, factor)
    squares = heads.by_head(factor.diagonal(dim1=1, dim2=2) if factor.dim() == 3 else factor.square())
    squared = {name: given.square() if given.is_floating_point() else given for name, given in inputs.items()}
    diagonal = flat([term.transposed(squared, squares[head]) * term.gain**2 for head, term in heads.terms])

    def product(direction: Tensor) -> Tensor:
        outputs = heads.apply(inputs, direction)
        if factor.dim() == 3:
            pulled = (factor @ outputs[:, :, None])[:, :, 0]
        else:
            pulled = factor * (factor * outputs).sum(1, keepdim=True)
        return heads.collect(inputs, pulled) + precision * direction

    rounds = int(min(200, max(40, WORK / factor.numel())))
    return lambda gradient: conjugate_gradients(product, rows * gradient, diagonal + precision, rounds)


def conjugate_gradients(product: Solver, goal: Tensor, diagonal: Tensor, rounds: int) -> Tensor:
    """Stops once goalᵀ · solution, which only ever rises, has all but settled."""
    solution, residual, direction = torch.zeros_like(goal), goal, goal / diagonal
    size, gains = float(residual @ direction), []
    for _ in range(rounds):
        image = product(direction)
        if not (curvature := float(direction @ image)) > 0:
            break
        solution, residual = solution + size / curvature * direction, residual - size / curvature * image
        gains.append(size**2 / curvature)
        if sum(gains[-8:]) < 2e-3 * sum(gains):
            break
        previous, size = size, float(residual @ (residual / diagonal))
        direction = residual / diagonal + size / previous * direction
    return solution


def _pooled(inputs: Inputs, scores: Tensor) -> tuple[Inputs, Tensor]:
    """If few inputs are distinct, those, each with the sum of its scores' squares, [g, P, P]."""
    index, first = group(*inputs.values())
    if len(first) * scores.shape[1] >= len(scores):
        return inputs, scores
    blocks = scores[index.argsort(stable=True)].split(torch.bincount(index).tolist())
    return {name: own[first] for name, own in inputs.items()}, torch.stack([b.T @ b for b in blocks])


def _factored(heads: Heads, inputs: Inputs, scores: Tensor) -> Solver:
    every = slice(None, None, max(1, len(scores) // DENSE_ROWS))
    inputs, scores = {name: given[every] for name, given in inputs.items()}, scores[every]
    information = torch.diag(heads.precision.double())
    for part in chunks(len(scores), 1_024):
        block = heads.by_row({name: given[part] for name, given in inputs.items()}, scores[part])
        information += block.T @ block
    # The relative term outweighs the rounding of single precision.
    information.diagonal().mul_(1 + 1e-5)
    root = torch.linalg.cholesky(information / len(scores))
    return lambda gradient: torch.cholesky_solve(gradient.double()[:, None], root)[:, 0].float()
