"""Means over the logged moves of each cell (s, u, a), which lean on those of (s, a), and then of s."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torchope.features.grouping import total
from torchope.features.transitions import Transitions

# Rows' worth of next states that (s, u, a) takes from (s, a), and that (s, a) takes from s.
FROM_CELL, FROM_STATE = 0.05, 1e-4


@dataclass(frozen=True, eq=False)
class CellMeans:
    moves: Transitions  # one row for each distinct move
    mass: Tensor  # [moves, K]

    @cached_property
    def rows(self) -> Tensor:
        """[moves, 1]"""
        return self.mass.sum(1, keepdim=True)

    @cached_property
    def counts(self) -> Tensor:
        """[m, K, A]"""
        return self.by_cell(self.mass)

    def by_cell(self, values: Tensor) -> Tensor:
        states, actions = len(self.moves.states), self.moves.actions
        cell = self.moves.state * actions + self.moves.action
        return total(values, cell, states * actions).view(states, actions, -1).mT

    def at_moves(self, cells: Tensor) -> Tensor:
        return cells[self.moves.state, :, self.moves.action]

    def means(self, values: Tensor, unknown: Tensor) -> Tensor:
        """From [moves, K or 1] to the mean in every cell, [m, K, A]; `unknown` at a state never left."""
        pooled, counts = self.by_cell(self.rows * values), self.counts
        rows = self._among_alike(counts.sum(1, keepdim=True))
        mean = (self._among_alike(pooled) / rows).where(rows > 0, unknown)
        mean = (pooled + FROM_STATE * mean) / (counts.sum(1, keepdim=True) + FROM_STATE)
        return (self.by_cell(self.mass * values) + FROM_CELL * mean) / (counts + FROM_CELL)

    def of_others(self, values: Tensor, unknown: Tensor) -> Tensor:
        """What `means` would give each cell if it had no row."""
        pooled, counts = self.by_cell(self.rows * values), self.by_cell(self.rows)
        rows = self._among_alike(counts) - counts
        return ((self._among_alike(pooled) - pooled) / rows).where(rows > 1e-9 * counts, unknown)

    def chances(self, acting: Tensor) -> Tensor:
        """The adjoint of `means`: from the cells' chances, [m, K, A], to the moves', [moves, K]."""
        rows = self.counts.sum(1, keepdim=True)
        fine = acting / (self.counts + FROM_CELL)
        coarse = FROM_CELL * fine / (rows + FROM_STATE)
        alike = self._among_alike(rows)
        coarsest = self._among_alike((FROM_STATE * coarse / alike).where(alike > 0, 0.0))
        return self.mass * self.at_moves(fine) + self.rows * self.at_moves(coarse + coarsest)

    def _among_alike(self, cells: Tensor) -> Tensor:
        """Sums over the actions, each counted by how like it is to the cell's action."""
        terms = self.moves.terms
        return cells.sum(2, keepdim=True) if terms is None else cells @ terms.likeness
