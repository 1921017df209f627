"""A score test that needs no refit: Hotelling's, over stretches, net of what the weights can absorb."""

from dataclasses import dataclass

import torch
from scipy.special import betaincc
from torch import Tensor

from torchope.features.grouping import total
from torchope.features.kernels import ridge

ABSORBED = 0.02  # of a term's variance. Less is left only in directions that the model can already move in
RIDGE = 1e-3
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
    gram, cross = (scores.T @ scores).double() / rows, (scores.T @ terms).double() / rows
    unit, score_sums = _unit(gram), total(scores, stretch, count).double()
    inverse = unit * torch.linalg.inv(unit * gram * unit[:, None] + RIDGE * torch.eye(len(gram)).to(gram))
    inverse, verdicts = unit[:, None] * inverse, []
    for block, shared in zip(blocks, cross.split(widths, 1), strict=True):
        square, slopes = (block.T @ block).double() / rows, inverse @ shared
        left = square + slopes.T @ (gram @ slopes - shared) - shared.T @ slopes
        sums, scale = total(block, stretch, count).double() - score_sums @ slopes, _unit(square)
        verdicts.append(_verdict(scale * left * scale[:, None], sums * scale, rows))
    return verdicts


def _verdict(square: Tensor, sums: Tensor, rows: int) -> Verdict:
    clusters, (sizes, directions) = len(sums), torch.linalg.eigh(square)
    # Stretches can vouch for only so many directions.
    kept = (sizes > ABSORBED) & (torch.arange(len(sizes), 0, -1, device=sizes.device) <= clusters // 3)
    if not (freedom := int(kept.sum())):
        return Verdict(1.0, 0.0)
    sums = sums @ (directions[:, kept] / sizes[kept].sqrt())
    whole = sums.sum(0)
    statistic = float(whole @ ridge(sums, torch.ones_like(sums[:, 0]), IMAGINED_ROWS))
    chance = betaincc(freedom / 2, (clusters - freedom) / 2, statistic / clusters)
    return Verdict(float(chance), (float(whole @ whole) - freedom * rows) / (2 * rows) / rows)


def _unit(square: Tensor) -> Tensor:
    """What gives each column a mean square of 1."""
    size = square.diagonal().sqrt()
    return (1 / size).where(size > 1e-6, 0.0)
