"""The rows' features x = E_φ[ψ(S, U)] for the balancing weights, as operators that are never stored whole.

Each action has a copy of the features, so coefficients are [actions, width], and X, the matrix of all
the rows' x, has one block for each action. Every sum over rows counts each by its `mass`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchope.features.grouping import chunks, total
from torchope.features.kernels import GaussianFeatures
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior

Solver = Callable[[Tensor], Tensor]

HALF = 0.5**0.5
PIECE_VALUES = 2_000_000
CACHED_VALUES = 25_000_000


@dataclass(frozen=True, eq=False)
class AdditiveDesign:
    """The paper's kernel ½ 1{s = s'} + ½ 1{u = u'}: ψ is a state's indicator beside the confounder's."""

    data: Transitions
    posterior: Posterior
    ridge: float = 1e-3

    @cached_property
    def mass(self) -> Tensor:
        return self.posterior.mass(self.data)

    @cached_property
    def _cell(self) -> Tensor:
        return (self.data.action * len(self.data.states) + self.data.state).int()

    @cached_property
    def _presence(self) -> Tensor:
        return total(self.posterior.blind * self.data.weight[:, None], self.data.state, len(self.data.states))

    def _pieces(self) -> Iterator[tuple[slice, Tensor]]:
        blind, basis = self.posterior.blind, self.posterior.basis
        size = PIECE_VALUES // max(basis.shape[1] ** 2, len(basis))
        return ((part, blind[part] @ basis) for part in chunks(len(blind), size))

    def goal(self, target: Tensor, ratio: Tensor) -> Tensor:
        """Σ_j d(S_j) E_φ[π_e(a | S_j, U) ψ(S_j, U)]."""
        levels = ratio[:, None] * self._presence
        mass = levels[:, :, None] * target if target.shape[1] > 1 else None
        by_state = levels.sum(1, keepdim=True) * target[:, 0] if mass is None else mass.sum(1)
        by_level = levels.T @ target[:, 0] if mass is None else mass.sum(0)
        return HALF * torch.cat([by_state.T, by_level.T @ self.posterior.basis], 1)

    def apply(self, coefficients: Tensor) -> Tensor:
        """Xθ."""
        size = len(self.data.states)
        values, by_level = coefficients[:, :size].flatten()[self._cell], coefficients[:, size:]
        for part, levels in self._pieces():
            values[part] += (levels * by_level[self.data.action[part]]).sum(1)
        return HALF * values

    def collect(self, weights: Tensor) -> Tensor:
        """XᵀW."""
        actions, weights = self.data.actions, weights * self.mass
        by_state = total(weights, self._cell, actions * len(self.data.states)).view(actions, -1)
        by_level = weights.new_zeros(actions, self.posterior.basis.shape[1])
        for part, levels in self._pieces():
            by_level += total(weights[part, None] * levels, self.data.action[part], actions)
        return HALF * torch.cat([by_state, by_level], 1)

    def solver(self, active: Tensor, ridge: float) -> Solver:
        """Solves (XᵀX + λ)θ = y over the active rows. The states' block is diagonal, and is eliminated."""
        actions, size, active = self.data.actions, len(self.data.states), active * self.mass
        counts = total(active, self._cell, actions * size).view(actions, size, 1)
        sums = active.new_zeros(actions * size, self.posterior.basis.shape[1])
        for part, levels in self._pieces():
            sums.index_add_(0, self._cell[part], active[part, None] * levels)
        diagonal = counts + 2 * ridge
        means = sums.view(actions, size, -1) / diagonal
        # The Schur complement as a sum of squares: as a difference it would lose the ridge to rounding.
        schur = 2 * ridge * (means.mT @ means + torch.eye(sums.shape[1]).to(sums))
        for part, levels in self._pieces():
            centred = active[part, None].sqrt() * (levels - means.flatten(0, 1)[self._cell[part]])
            schur += total(centred[:, :, None] * centred[:, None], self.data.action[part], actions)

        def solve(values: Tensor) -> Tensor:
            by_state, by_level = values[:, :size, None], values[:, size:, None]
            level = torch.linalg.solve(schur, by_level - means.mT @ by_state)
            return 2 * torch.cat([by_state / diagonal - means @ level, level], 1)[..., 0]

        return solve


@dataclass(frozen=True, eq=False)
class ProductDesign:
    """Gaussian features of the state times the posterior's basis of the confounder."""

    data: Transitions
    posterior: Posterior
    features: GaussianFeatures
    # Features that few rows reach would draw huge weights under the paper's 1e-3.
    ridge: float = 1.0

    @cached_property
    def mass(self) -> Tensor:
        return self.posterior.mass(self.data)

    @property
    def _shape(self) -> tuple[int, int, int]:
        return self.data.actions, self.posterior.basis.shape[1], self.features.width

    def _compute(self) -> Iterator[tuple[int, Tensor, Tensor]]:
        size = max(1, PIECE_VALUES // (self._shape[1] * self._shape[2]))
        for action in range(self.data.actions):
            rows = (self.data.action == action).nonzero()[:, 0]
            for part in chunks(len(rows), size):
                yield action, rows[part], self.features(self.data.state[rows[part]])

    @cached_property
    def _cache(self) -> list[tuple[int, Tensor, Tensor]]:
        return list(self._compute()) if len(self.data) * self.features.width <= CACHED_VALUES else []

    def _pieces(self) -> Iterator[tuple[int, Tensor, Tensor, Tensor]]:
        """Rows that share an action, with their features of the confounder and of the state."""
        for action, rows, states in self._cache or self._compute():
            yield action, rows, self.posterior.blind[rows] @ self.posterior.basis, states

    def goal(self, target: Tensor, ratio: Tensor) -> Tensor:
        """Σ_j d(S_j) E_φ[π_e(a | S_j, U) ψ(S_j, U)]."""
        sums = ratio.new_zeros(self._shape).flatten(0, 1)
        for _, rows, _, states in self._pieces():
            state = self.data.state[rows]
            levels = (ratio[state] * self.data.weight[rows])[:, None] * self.posterior.blind[rows]
            mass = levels[:, :, None] * target[state]
            sums += (mass.mT @ self.posterior.basis).flatten(1).T @ states
        return sums.view(self.data.actions, -1)

    def apply(self, coefficients: Tensor) -> Tensor:
        """Xθ."""
        values, blocks = coefficients.new_empty(len(self.data)), coefficients.reshape(self._shape)
        for action, rows, levels, states in self._pieces():
            values[rows] = (levels * (states @ blocks[action].T)).sum(1)
        return values

    def collect(self, weights: Tensor) -> Tensor:
        """XᵀW."""
        sums, weights = weights.new_zeros(self._shape), weights * self.mass
        for action, rows, levels, states in self._pieces():
            sums[action] += (weights[rows, None] * levels).T @ states
        return sums.flatten(1)

    def solver(self, active: Tensor, ridge: float) -> Solver:
        """Solves (XᵀX + λ)θ = y over the active rows."""
        actions, width = self._shape[0], self._shape[1] * self._shape[2]
        gram, root = (ridge * torch.eye(width).to(active)).repeat(actions, 1, 1), (active * self.mass).sqrt()
        for action, rows, levels, states in self._pieces():
            block = ((root[rows, None] * levels)[:, :, None] * states[:, None]).flatten(1)
            gram[action].addmm_(block.T, block)
        root = torch.linalg.cholesky(gram)
        return lambda values: torch.cholesky_solve(values[..., None], root)[..., 0]


Design = AdditiveDesign | ProductDesign
