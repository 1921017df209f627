"""Solving with the information I = E[s sᵀ] + the prior's precision, where s is a row's score.

The outer product stands for the curvature, which it equals in the mean (Berndt, Hall, Hall and Hausman,
1974). With few weights, I is formed and factored once. Tables can have millions, and conjugate gradients need
only products with I.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.features.grouping import subsample
from torchope.features.regressions import gram_of
from torchope.latent.uncertainty.linear import Heads

DENSE_WEIGHTS, DENSE_ROWS = 3_000, 25_000
DENSE_SLOPES = (
    6_000  # on a trunk, whose outputs go together so that conjugate gradients take hundreds of rounds
)
WORK = 1e9  # the scores' entries that one iterative solve may visit
PIECE_VALUES = 1_000_000
SETTLED = 1e-5

# From g, and a value of gᵀI⁻¹g that would be negligible beside the estimate's other errors, to I⁻¹g.
Solver = Callable[[Tensor, float], Tensor]


@dataclass(frozen=True, eq=False)
class Information:
    solve: Solver
    precision: Tensor  # the part of I that no score gives, for each row
    dense: bool


def information(heads: Heads, scores: Tensor, count: Tensor, damping: Tensor) -> Information:
    """`scores`, [n, P], are in the heads' outputs, and each stands for `count` rows."""
    tables = heads.network.trunk is None
    dense = len(heads.precision) <= (DENSE_WEIGHTS if tables else DENSE_SLOPES)
    if dense and not tables:
        every = subsample(len(scores), DENSE_ROWS, 0, scores.device)
        heads, scores, count = heads.take(every), scores[every], count[every]
    rows = float(count.sum())
    pull = heads.collect(scores * count[:, None]).abs()
    scores = scores * count.sqrt()[:, None]
    if not heads.measured:
        heads, scores = _pooled(heads, scores)
    diagonal = heads.collect(scores.square(), power=2)
    # In a cell where an outcome is rare, squared scores vanish faster than the curvature, which is the pull.
    # The last term outweighs the rounding of single precision.
    precision = heads.precision + damping + pull * tables + 1e-5 * diagonal
    if dense:
        root = torch.linalg.cholesky((_gram(heads, scores) + torch.diag(precision)) / rows)
        return Information(
            lambda goal, _: torch.cholesky_solve(goal.double()[:, None], root)[:, 0].float(),
            precision / rows,
            dense,
        )
    pieces = [
        (heads.take(part), scores[part]) for part in heads.in_pieces(PIECE_VALUES // scores.shape[1] + 1)
    ]

    def product(direction: Tensor) -> Tensor:
        image = precision * direction
        for piece, score in pieces:
            # In place, as the time goes into passes over memory.
            outputs = piece.apply(direction)
            image += piece.collect(torch.mul(score, outputs.mul_(score).sum(1, keepdim=True), out=outputs))
        return image / rows

    rounds = int(min(300, max(60, WORK / scores.numel())))
    scale = (diagonal + precision) / rows

    def solve(goal: Tensor, negligible: float) -> Tensor:
        return conjugate_gradients(product, goal, lambda residual: residual / scale, rounds, negligible)

    return Information(solve, precision / rows, dense)


def conjugate_gradients(
    product: Callable[[Tensor], Tensor],
    goal: Tensor,
    guess: Callable[[Tensor], Tensor],
    rounds: int,
    negligible: float,
    patience: int = 4,
) -> Tensor:
    """`guess` solves roughly. Stops once goalᵀ · solution, which only ever rises, has all but settled."""
    solution, residual, direction = torch.zeros_like(goal), goal, guess(goal)
    size, gains = float(residual @ direction), []
    for done in range(1, rounds + 1):
        image = product(direction)
        if not (curvature := float(direction @ image)) > 0:
            break
        solution = solution + size / curvature * direction
        residual = residual - size / curvature * image
        gains.append(size**2 / curvature)
        if done == rounds or (
            done >= patience and sum(gains[-patience:]) < SETTLED * sum(gains) + negligible
        ):
            break
        guessed = guess(residual)
        previous, size = size, float(residual @ guessed)
        direction = guessed + size / previous * direction
    return solution


def _pooled(heads: Heads, scores: Tensor) -> tuple[Heads, Tensor]:
    """For the rows that share their inputs, at most P rows with the same sum of squares."""
    index, inputs = heads.groups
    if 2 * len(inputs["action"]) * scores.shape[1] >= len(scores):
        return heads, scores
    blocks = scores.index_select(0, index.int().argsort(stable=True)).split(torch.bincount(index).tolist())
    sizes, directions = torch.linalg.eigh(torch.stack([block.T @ block for block in blocks]).double())
    kept = sizes > 1e-7 * sizes[:, -1:]
    rows = (sizes.clamp_min(0).sqrt()[:, :, None] * directions.mT)[kept]
    return Heads(heads.network, inputs).take(kept.nonzero()[:, 0]), rows.float()


def _gram(heads: Heads, scores: Tensor) -> Tensor:
    gram = scores.new_zeros(len(heads.precision), len(heads.precision), dtype=torch.float64)
    for part in heads.in_pieces(1_024):
        block = heads.take(part).by_row(scores[part])
        reached = block.any(0).nonzero()[:, 0]
        if 8 * len(reached) > 7 * len(gram):
            gram += gram_of(block)
        else:
            gram[reached[:, None], reached] += gram_of(block.index_select(1, reached))
    return gram
