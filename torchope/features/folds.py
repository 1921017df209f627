"""Clusters of rows that may depend on each other, and the folds that keep each cluster whole.

Every interval sums within these clusters, and every split of the rows deals them out in one random order.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.features.grouping import total
from torchope.features.transitions import Transitions

LEAST_CLUSTERS = 50


@dataclass(frozen=True, eq=False)
class Clusters:
    """Trajectories, each cut into stretches that hold no more than one part in `LEAST_CLUSTERS` of the logs.

    The scores sum to zero, so a cluster that held most of the rows would hide its error.
    """

    of_row: Tensor
    of_start: Tensor
    count: int

    @classmethod
    def of(cls, data: Transitions) -> "Clusters":
        rows = torch.bincount(data.trajectory, minlength=len(data.starts))
        share = total(data.weight, data.trajectory, len(rows)) / data.weight.sum()
        pieces = (share * LEAST_CLUSTERS - 1e-9).ceil().long().minimum(rows).clamp_min(1)
        first = pieces.cumsum(0) - pieces
        if int(pieces.max()) == 1:
            return cls(data.trajectory, first, len(rows))
        piece = data.position * pieces[data.trajectory] // rows[data.trajectory]
        return cls(first[data.trajectory] + piece, first, int(pieces.sum()))

    def order(self, seed: int) -> Tensor:
        """Each cluster's place in a random order, [count]."""
        return torch.randperm(self.count, generator=torch.Generator().manual_seed(seed)).to(
            self.of_row.device
        )


@dataclass(frozen=True, eq=False)
class Folds:
    """Each row's and each start's fold, from 0. A start lies in the fold of its trajectory's first row."""

    of_row: Tensor
    of_start: Tensor
    count: int

    @classmethod
    def of(cls, data: Transitions, seed: int, count: int) -> "Folds":
        """As many clusters in each as can be. There are fewer than `count` only if clusters are fewer."""
        clusters = Clusters.of(data)
        count = min(count, clusters.count)
        fold = clusters.order(seed) * count // clusters.count
        return cls(fold[clusters.of_row], fold[clusters.of_start], count)
