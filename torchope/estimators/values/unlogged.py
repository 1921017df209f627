"""The values of a table's cells that have no row, as Good and Turing would have them.

A cell lacks rows because the logger shunned it, so it is seldom as good as the rest of its state. A cell with
one row was shunned about as much. Without that row it would be filled as the empty ones are, so the lone rows
show that filling's error. A Bayesian regression carries it over, on the action and on how much more the
target likes it than those logged there. The prior's variance is the likeliest, and may be 0.

The filling is linear in the coefficients, so the estimate's loadings are the target's visits to the empty
cells, times their terms, times a root of the coefficients' posterior covariance.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.estimators.values.cells import CellMeans
from torchope.features.grouping import total

FEWEST_CELLS, MOST_ACTIONS = 10, 32
PRIORS = (1e-9, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)  # a coefficient's variance, over the residuals'


@dataclass(frozen=True, eq=False)
class Filling:
    offsets: Tensor  # [m, 1, A]: 0 where there is a row
    terms: Tensor  # [m, A, 3]: those of the regression, before any indicators of the actions
    root: Tensor  # [p, p]: of the coefficients' covariance


@dataclass(frozen=True, eq=False)
class Unlogged:
    cells: CellMeans
    empty: Tensor  # [m, A]
    lone: Tensor  # the moves that are the only row of their cell
    surprise: Tensor  # their rewards, less what a fit without them foretells

    def filling(self, target: Tensor, onward: Tensor, unknown: Tensor) -> Filling:
        """`onward` is what follows each move, [moves, K or 1], and `unknown` is for a state never left."""
        cells, lone = self.cells, self.lone
        state, action = cells.moves.state[lone], cells.moves.action[lone]
        foretold = cells.of_others(onward, unknown)[state, :, action]
        missed = self.surprise + (cells.mass[lone] / cells.rows[lone] * (onward[lone] - foretold)).sum(1)
        chance = target.mean(1, keepdim=True)
        liking = chance - cells.of_others(cells.at_moves(chance), chance)
        alone = cells.of_others(0 * cells.rows, cells.rows.new_ones(()))
        terms = torch.cat([torch.ones_like(alone), alone, liking], 1).mT
        slopes, root = _regression(torch.cat([terms[state, action], self._kinds[action]], 1), missed)
        shared, own = slopes.tensor_split([terms.shape[2]])
        return Filling(((terms @ shared + self._kinds @ own) * self.empty)[:, None], terms, root)

    def loadings(self, filling: Filling, mass: Tensor) -> Tensor:
        """On the coefficients' errors, of a target with this mass in each cell, [m, K, A]."""
        mass = mass.sum(1) * self.empty
        return (
            torch.cat([torch.einsum("ma,map->p", mass, filling.terms), mass.sum(0) @ self._kinds])
            @ filling.root
        )

    @property
    def _kinds(self) -> Tensor:
        """Indicators of the actions, unless those are too many for the lone rows to tell apart."""
        actions = self.cells.moves.actions
        return torch.eye(actions, actions * (actions <= MOST_ACTIONS)).to(self.surprise)


def lone_and_empty(cells: CellMeans, move: Tensor, seen: Tensor) -> tuple[Tensor, Tensor] | None:
    """None unless some cell is empty, and enough have one row. `move` is each row's."""
    rows = cells.by_cell(total(seen.double(), move, len(cells.rows))[:, None])
    moves = cells.moves
    lone = (
        (cells.at_moves(rows)[:, 0] == 1) & (moves.arrived | moves.terminal) & (cells.rows[:, 0] > 1e-9)
    ).nonzero()[:, 0]
    return (lone, rows[:, 0] == 0) if len(lone) >= FEWEST_CELLS and (rows == 0).any() else None


def _regression(design: Tensor, outcome: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients' posterior mean, and a root of its covariance."""
    sizes, axes = torch.linalg.eigh(design.T @ design)
    sums, priors = outcome @ design @ axes, sizes.new_tensor(PRIORS)[:, None]
    variances = priors / (1 + priors * sizes.clamp_min(0))
    noise = ((outcome @ outcome - variances @ sums.square()) / len(outcome)).clamp_min(1e-300)
    best = (len(outcome) * noise.log() + (priors / variances).log().sum(1)).argmin()
    return axes @ (variances[best] * sums), axes * (noise[best] * variances[best]).sqrt() @ axes.T
