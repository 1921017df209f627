"""A score test that needs no refit: Hotelling's, over stretches, net of what the weights can absorb."""

from dataclasses import dataclass

import torch
from scipy.special import betaincc
from torch import Tensor

from torchope.features.grouping import total
from torchope.features.kernels import gram_of

ABSORBED = 0.02  # of a term's variance. Less is left only in directions that the model can already move in
RIDGE = 1e-3
PRIOR = 1.0  # the most precision that a weight has before the logs
EVENTS = 3.0  # imagined rows on which a term is 1
IMAGINED_ROWS = 20  # so that a term that few rows reach cannot decide


@dataclass(frozen=True)
class Verdict:
    chance: float  # of so strong a sign, if the model is right
    gain: float  # the log likelihood a row that freeing the terms would gain, beyond chance


def hotelling(blocks: list[Tensor], scores: Tensor, stretch: Tensor) -> list[Verdict]:
    """Each block, [n, J], has mean zero under the model. `scores`, [n, P], are those of its weights."""
    count, rows, widths = int(stretch[-1]) + 1, len(scores), [block.shape[1] for block in blocks]
    terms = torch.cat(blocks, 1)
    # Only sums and products are needed, so no row is scaled or projected.
    gram, cross = gram_of(scores).double() / rows, (scores.T @ terms).double() / rows
    inverse = torch.linalg.inv(gram + torch.diag(RIDGE * gram.diagonal() + PRIOR / rows))
    score_sums, verdicts = total(scores, stretch, count).double(), []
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


def _verdict(square: Tensor, sums: Tensor, unseen: Tensor, rows: int) -> Verdict:
    clusters, (sizes, directions) = len(sums), torch.linalg.eigh(square)
    # Stretches can vouch for only so many directions.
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
