"""Solving with the information I = E[s sᵀ] + the prior's precision, where s is a row's score.

With few weights, I is formed and factored once. Tables can have millions, and conjugate gradients need
only products with I.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchope.features.grouping import chunks, group, subsample
from torchope.latent.heads import Heads
from torchope.latent.network import Inputs, flat

DENSE_WEIGHTS, DENSE_ROWS = 3_000, 25_000
WORK = 1e9  # the scores' entries that one iterative solve may visit
SETTLED = 1e-5

# From g, and a value of gᵀI⁻¹g that would be negligible beside the estimate's other errors, to I⁻¹g.
Solver = Callable[[Tensor, float], Tensor]


def information_solver(heads: Heads, inputs: Inputs, scores: Tensor, count: Tensor) -> Solver:
    """`scores`, [n, P], are in the heads' outputs, and each stands for `count` rows."""
    dense = len(heads.precision) <= DENSE_WEIGHTS
    tables = not any(given.is_floating_point() for given in inputs.values())
    if dense and not tables:
        every = subsample(len(scores), DENSE_ROWS, 0, scores.device)
        inputs, scores, count = (
            {name: own[every] for name, own in inputs.items()},
            scores[every],
            count[every],
        )
    rows, pull = float(count.sum()), heads.collect(inputs, scores * count[:, None]).abs()
    scores = scores * count.sqrt()[:, None]
    if tables:
        inputs, scores = _pooled(inputs, scores)
    squares = heads.by_head(scores.square())
    squared = {name: given.square() if given.is_floating_point() else given for name, given in inputs.items()}
    diagonal = flat([term.transposed(squared, squares[head]) * term.gain**2 for head, term in heads.terms])
    # In a cell where an outcome is rare, squared scores vanish faster than the curvature, which is the pull.
    # The last term outweighs the rounding of single precision.
    precision = heads.precision + pull * tables + 1e-5 * diagonal
    if dense:
        root = torch.linalg.cholesky((_gram(heads, inputs, scores) + torch.diag(precision)) / rows)
        return lambda gradient, _: torch.cholesky_solve(gradient.double()[:, None], root)[:, 0].float()

    def product(direction: Tensor) -> Tensor:
        pulled = scores * (scores * heads.apply(inputs, direction)).sum(1, keepdim=True)
        return (heads.collect(inputs, pulled) + precision * direction) / rows

    rounds, scale = int(min(300, max(60, WORK / scores.numel()))), (diagonal + precision) / rows
    return lambda gradient, negligible: conjugate_gradients(product, gradient, scale, rounds, negligible)


def conjugate_gradients(
    product: Callable[[Tensor], Tensor], goal: Tensor, diagonal: Tensor, rounds: int, negligible: float
) -> Tensor:
    """Stops once goalᵀ · solution, which only ever rises, has all but settled."""
    solution, residual, direction = torch.zeros_like(goal), goal, goal / diagonal
    size, gains = float(residual @ direction), []
    for _ in range(rounds):
        image = product(direction)
        if not (curvature := float(direction @ image)) > 0:
            break
        solution, residual = solution + size / curvature * direction, residual - size / curvature * image
        gains.append(size**2 / curvature)
        if len(gains) >= 4 and sum(gains[-4:]) < SETTLED * sum(gains) + negligible:
            break
        previous, size = size, float(residual @ (residual / diagonal))
        direction = residual / diagonal + size / previous * direction
    return solution


def _pooled(inputs: Inputs, scores: Tensor) -> tuple[Inputs, Tensor]:
    """For the rows that share their inputs, at most P rows with the same sum of squares."""
    index, first = group(*inputs.values())
    if 2 * len(first) * scores.shape[1] >= len(scores):
        return inputs, scores
    blocks = scores[index.argsort(stable=True)].split(torch.bincount(index).tolist())
    sizes, directions = torch.linalg.eigh(torch.stack([block.T @ block for block in blocks]).double())
    kept = sizes > 1e-7 * sizes[:, -1:]
    rows = (sizes.clamp_min(0).sqrt()[:, :, None] * directions.mT)[kept]
    return {name: own[first[kept.nonzero()[:, 0]]] for name, own in inputs.items()}, rows.float()


def _gram(heads: Heads, inputs: Inputs, scores: Tensor) -> Tensor:
    gram = scores.new_zeros(len(heads.precision), len(heads.precision), dtype=torch.float64)
    for part in chunks(len(scores), 1_024):
        block = heads.by_row({name: given[part] for name, given in inputs.items()}, scores[part])
        gram += block.T @ block
    return gram
