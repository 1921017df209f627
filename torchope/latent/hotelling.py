"""A score test that needs no refit: Hotelling's T², over stretches, net of what the weights can absorb.

Terms m have mean zero under the model. With s the scores of its weights, m less its regression on s is
unmoved, to first order, by their error (Neyman's C(α) test). If g is its sum over a stretch, then
(Σ g)ᵀ (Σ ggᵀ)⁻¹ (Σ g), over the number of stretches, has about a beta distribution.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from scipy.special import betaincc
from torch import Tensor

from torchope.features.grouping import total
from torchope.features.regressions import gram_of

ABSORBED = 0.02  # of a term's variance. Less is left only in directions that the model can already move in
RIDGE = 1e-3
PRIOR = 1.0  # the most precision that a weight has before the logs
EVENTS = 3.0  # imagined rows on which a term is 1
IMAGINED_ROWS = 20  # so that a term that few rows reach cannot decide


@dataclass(frozen=True)
class Verdict:
    chance: float  # of so large a statistic, if the model is right
    gain: float  # the log likelihood a row that freeing the terms would gain, beyond chance


def hotelling(blocks: list[Tensor], stretch: Tensor, scores: Iterable[Tensor] = ()) -> list[Verdict]:
    """Each block, [n, J], has mean zero under the model. `scores`, [n, P] in pieces, are of its weights."""
    count = int(stretch[-1]) + 1
    rows = len(stretch)
    widths = [block.shape[1] for block in blocks]
    # Only sums and products are needed, so no row is scaled or projected.
    gram, cross, score_sums = _products(scores or [blocks[0][:, :0]], blocks, stretch)
    inverse, verdicts = torch.linalg.inv(gram + torch.diag(RIDGE * gram.diagonal() + PRIOR / rows)), []
    for block, shared in zip(blocks, cross.split(widths, 1), strict=True):
        # Scores far from their mode can sum to a constant and absorb any mean, so slopes use covariances.
        slopes = inverse @ (shared - torch.outer(score_sums.sum(0) / rows, block.mean(0).double()))
        square = (block.T @ block).double() / rows
        left = square + slopes.T @ (gram @ slopes - shared) - shared.T @ slopes
        sums, scale = total(block, stretch, count).double() - score_sums @ slopes, _unit(square)
        # For an outcome that is seldom seen, the prior's pull and the events that did not occur count too.
        unseen = PRIOR * (slopes * scale).T @ (slopes * scale) + EVENTS * torch.diag(scale**2)
        verdicts.append(_verdict(scale * left * scale[:, None] + unseen / rows, sums * scale, unseen, rows))
    return verdicts


def _products(scores: Iterable[Tensor], blocks: list[Tensor], stretch: Tensor) -> list[Tensor]:
    """The scores' mean products with themselves and with the blocks, and their sums over each stretch."""
    sums, done, rows = [blocks[0].new_zeros(())] * 3, 0, len(stretch)
    for piece in scores:
        part = slice(done, done + len(piece))
        done = part.stop
        terms = torch.cat([block[part] for block in blocks], 1)
        found = (
            gram_of(piece) / rows,
            piece.T @ terms / rows,
            total(piece, stretch[part], int(stretch[-1]) + 1),
        )
        sums = [new.double() + old for new, old in zip(found, sums, strict=True)]
    return sums


def _verdict(square: Tensor, sums: Tensor, unseen: Tensor, rows: int) -> Verdict:
    clusters, (sizes, directions) = len(sums), torch.linalg.eigh(square)
    # Stretches can test only so many directions.
    kept = (sizes > ABSORBED) & (torch.arange(len(sizes), 0, -1, device=sizes.device) <= clusters // 3)
    if not (freedom := int(kept.sum())):
        return Verdict(1.0, 0.0)
    axes = directions[:, kept] / sizes[kept].sqrt()
    sums, whole = sums @ axes, sums.sum(0) @ axes
    variance = sums.T @ sums + axes.T @ unseen @ axes + IMAGINED_ROWS * torch.eye(freedom).to(sums)
    statistic = float(whole @ torch.linalg.solve(variance, whole))
    chance = betaincc(freedom / 2, (clusters - freedom) / 2, statistic / clusters)
    return Verdict(float(chance), (float(whole @ whole) - freedom * rows) / (2 * rows) / rows)


def _unit(square: Tensor) -> Tensor:
    """What gives each column a mean square of 1."""
    size = square.diagonal().sqrt()
    return (1 / size).where(size > 1e-6, 0.0)
