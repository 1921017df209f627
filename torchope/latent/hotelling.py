"""A score test that needs no refit: Hotelling's, over stretches, net of what the weights can absorb."""

from dataclasses import dataclass

import torch
from scipy.special import betaincc
from torch import Tensor

from torchope.features.grouping import total
from torchope.features.kernels import ridge

ABSORBED = 0.02  # of a term's variance. Less is left only in directions that the model can already move in
IMAGINED_ROWS = 20  # so that a term that few rows reach cannot decide


@dataclass(frozen=True)
class Verdict:
    chance: float  # of so strong a sign, if the model is right
    gain: float  # the log likelihood a row that freeing the terms would gain, beyond chance


def hotelling(blocks: list[Tensor], scores: Tensor, stretch: Tensor) -> list[Verdict]:
    """Each block, [n, J], has mean zero under the model. `scores`, [n, P], are those of its weights."""
    terms, scores = _unit(torch.cat(blocks, 1)), _unit(scores)
    terms = (terms - scores @ ridge(scores, terms, 1e-3 * len(scores))).double()
    count = int(stretch[-1]) + 1
    return [_verdict(own, total(own, stretch, count)) for own in terms.split([b.shape[1] for b in blocks], 1)]


def _verdict(terms: Tensor, sums: Tensor) -> Verdict:
    rows, clusters = len(terms), len(sums)
    sizes, directions = torch.linalg.eigh(terms.T @ terms / rows)
    # Stretches can vouch for only so many directions.
    kept = (sizes > ABSORBED) & (torch.arange(len(sizes), 0, -1, device=sizes.device) <= clusters // 3)
    if not (freedom := int(kept.sum())):
        return Verdict(1.0, 0.0)
    sums = sums @ (directions[:, kept] / sizes[kept].sqrt())
    whole = sums.sum(0)
    statistic = float(whole @ ridge(sums, torch.ones_like(sums[:, 0]), IMAGINED_ROWS))
    chance = betaincc(freedom / 2, (clusters - freedom) / 2, statistic / clusters)
    return Verdict(float(chance), (float(whole @ whole) - freedom * rows) / (2 * rows) / rows)


def _unit(columns: Tensor) -> Tensor:
    size = columns.square().mean(0).sqrt()
    return columns * (1 / size).where(size > 1e-6, 0.0)
