"""Clusters of rows that may depend on each other, and the folds that keep each cluster whole.

Every interval sums within these clusters, and every split of the rows deals them out in one random order.
Folds choose and judge the nuisances. The estimate is not cross-fitted over them, which was seen to add error.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchope.features.grouping import total
from torchope.features.transitions import Transitions

LEAST_CLUSTERS = 50
STRETCHES, SHORTEST, LONGEST = 300, 5, 256


@dataclass(frozen=True, eq=False)
class Clusters:
    """Each row's and each start's cluster, from 0 and in the rows' order."""

    of_row: Tensor
    of_start: Tensor
    count: int
    inflation: Tensor | float = 1.0  # of each one's influence

    @classmethod
    def whole(cls, data: Transitions) -> "Clusters":
        """The independent draws: the logs' own clusters, which are never cut, or else the trajectories."""
        if data.cluster is not None:
            return cls(data.cluster[data.trajectory], data.cluster, int(data.cluster[-1]) + 1)
        return cls(data.trajectory, torch.arange(len(data.starts), device=data.row.device), len(data.starts))

    @classmethod
    def of(cls, data: Transitions) -> "Clusters":
        """For intervals and folds: trajectories, cut so that none holds over one part in `LEAST_CLUSTERS`.

        The scores sum to zero, so a cluster that held most of the rows would hide its error.
        """
        if data.cluster is not None:
            return cls.whole(data)._with_leverage(data)
        rows = torch.bincount(data.trajectory, minlength=len(data.starts))
        share = total(data.weight, data.trajectory, len(rows)) / data.weight.sum()
        pieces = (share * LEAST_CLUSTERS - 1e-9).ceil().long().minimum(rows).clamp_min(1)
        first = pieces.cumsum(0) - pieces
        if int(pieces.max()) == 1:
            return cls.whole(data)
        piece = data.position * pieces[data.trajectory] // rows[data.trajectory]
        return cls(first[data.trajectory] + piece, first, int(pieces.sum()))

    @classmethod
    def stretches(cls, data: Transitions) -> "Clusters":
        """For tests of many terms at once: trajectories, cut until there are a few hundred."""
        if data.cluster is not None:
            return cls.whole(data)
        length = min(max(len(data) // STRETCHES, SHORTEST), LONGEST)
        of_row = (data.position % length == 0).cumsum(0, dtype=torch.int32) - 1
        return cls(of_row, of_row[data.openings], int(of_row[-1]) + 1)

    def among(self, rows: Tensor | slice) -> Tensor:
        """The clusters of some rows, numbered afresh."""
        return self.of_row[rows].unique_consecutive(return_inverse=True)[1]

    def ranks(self, seed: int) -> Tensor:
        """For each row, its cluster's place from 0 to 1 in a random order."""
        return (self._order(seed) / self.count)[self.of_row]

    def folds(self, seed: int, count: int) -> "Folds":
        """As many clusters in each as can be. There are fewer than `count` only if clusters are fewer."""
        # A trajectory may have no row, and must not make a fold by itself.
        order = self._order(seed)
        filled = order[torch.bincount(self.of_row, minlength=self.count) > 0].sort().values
        count = min(count, len(filled))
        fold = torch.searchsorted(filled, order) * count // len(filled) % count
        return Folds(fold[self.of_row], fold[self.of_start], count)

    def _with_leverage(self, data: Transitions) -> "Clusters":
        """A cluster with the share h of the logs draws the estimate to itself, and shows 1 − h of its error.

        Undoing that gives the jackknife's variance. The factor that equal shares need is in every variance.
        """
        rows = total(data.weight, self.of_row, self.count) / data.weight.sum()
        starts = total(data.start_weight, self.of_start, self.count) / data.start_weight.sum()
        return replace(self, inflation=(1 - 1 / self.count) / (1 - rows.maximum(starts)).clamp_min(1e-6))

    def _order(self, seed: int) -> Tensor:
        generator = torch.Generator().manual_seed(seed)
        return torch.randperm(self.count, generator=generator).to(self.of_row.device)


@dataclass(frozen=True, eq=False)
class Folds:
    """Each row's and each start's fold, from 0. A start lies in the fold of its trajectory's first row."""

    of_row: Tensor
    of_start: Tensor
    count: int

    @classmethod
    def of(cls, data: Transitions, seed: int, count: int) -> "Folds":
        return Clusters.of(data).folds(seed, count)
