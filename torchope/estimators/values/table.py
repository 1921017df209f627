"""A target's values on discrete states, from counts weighted by the posterior q.

A cell (s, u, a) with few rows leans on coarser ones: its reward on a model that all states share, and its
next state on those of (s, a), then of s. An action with several parts leans most on those that share them.
The counts know no target, so many policies share them.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchope.estimators.objective import Objective
from torchope.estimators.values.cells import FROM_CELL, CellMeans
from torchope.estimators.values.learner import ValueLearner, Values
from torchope.estimators.values.shrinking import shrunk_rewards
from torchope.estimators.values.unlogged import Unlogged, lone_and_empty
from torchope.features.grouping import chunks, total
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior
from torchope.ratio.chains import Chain, staying_at

FILLING = "filling of unlogged cells"
FOLDS, FILLINGS = 4, 2  # of the lone rows; and rounds, as the filling and the values depend on each other


class TableValues(ValueLearner):
    def __init__(self, data: Transitions, posterior: Posterior) -> None:
        super().__init__(data, posterior)
        self.size, self.levels = len(data.states), posterior.carried_levels
        move, first = data.moves
        self.moves = data.take(first)
        mass = posterior.full * posterior.mass(data)[:, None]
        self.outcomes = CellMeans(self.moves, total(mass, move, len(first)))
        self.rows, self.counts = self.outcomes.rows, self.outcomes.counts
        # A move whose next state was not seen is worth the mean of its cell's others that go on.
        self.unseen, self.onward = ~(self.moves.arrived | self.moves.terminal)[:, None], None
        if data.follow_up:
            shown = (data.move_weight * data.moved)[:, None]
            self.onward = CellMeans(self.moves, total(mass * shown, move, len(first)))
        centred = (data.reward - data.mean(data.reward))[:, None]
        paid, squares = (total(mass * centred**power, move, len(first)) for power in (1, 2))
        reward, self.reward_spread = self._rewards(paid, squares, torch.ones_like(self.rows))
        self.unlogged = None
        if found := lone_and_empty(self.outcomes, move, data.seen):
            self.unlogged = Unlogged(
                self.outcomes, found[1], found[0], self._surprise(found[0], paid, squares)
            )
        self.reward = data.mean(data.reward) + reward
        # The chances of the next node's level after each move, [moves, M, M].
        self.transitions = mass.new_ones(len(first), 1, 1)
        if posterior.succession is not None:
            pairs = sum(
                total(mass[part, :, None] * posterior.succession[part], move[part], len(first))
                for part in chunks(len(data))
            )
            self.transitions = _smoothed(torch.as_tensor(pairs))

    def solve(self, target: Tensor, objective: Objective) -> Values:
        moves, nodes, by_node = self.moves, self.size * self.levels, self.posterior.by_node
        acting, alive = self.shares[:, :, None] * target, (~moves.terminal).double()[:, None]
        chance = by_node(self._move_chances(acting))
        rows = total(self.rows[:, 0], moves.state, self.size)
        chance = (
            chance * staying_at(moves.state, moves.next_state, moves.terminal, chance.sum(1), rows)[:, None]
        )
        ending = total(chance * (1 - alive), moves.state, self.size)
        lost = objective.carry(1 - total(chance, moves.state, self.size)).clamp_min(0)
        steps = self._steps(chance * objective.carry(alive), lost)
        costs, start = (self._padded(side) for side in (objective.cost(1 - ending), self.start))
        chain, (cost, carry) = Chain(steps, costs, start), objective.cost_and_carry(chance)
        reward, filling = self.reward, None
        for left in reversed(range(1 + FILLINGS * bool(self.unlogged))):
            solution = torch.as_tensor(chain.values(self._padded(by_node((acting * reward).sum(2))))).to(
                chance
            )
            relative, value = solution[:nodes].view(self.size, -1), float(solution[-1])
            onward = carry[0] * self._onward(relative) - value * objective.cost(alive)
            unknown = carry[0] * solution[nodes:-1, None] - value * cost[0]
            if left and self.unlogged:
                filling = self.unlogged.filling(target, onward, unknown)
                reward = self.reward + filling.offsets
        q, visits = reward + self._shrunk_means(onward, unknown), torch.as_tensor(chain.visits()).to(chance)
        visits = visits[:nodes].clamp_min(0).view_as(relative)
        mass = visits[:, :, None] * acting
        errors = self._cell_errors(mass, mass, onward @ self.start.sum(0))
        if self.unlogged and filling:
            errors[FILLING] = self.unlogged.loadings(filling, mass)
        shares = visits.sum(1) / visits.sum().clamp_min(1e-300)
        return replace(self._values(value, relative, relative, target, q), visits=shares, errors=errors)

    def over_steps(self, first: Values, targets: Iterable[Tensor]) -> Values:
        mass, whole, moves = self.start, torch.zeros_like(self.counts), self.moves
        for target in targets:
            acting = mass[:, :, None] * self.shares[:, :, None] * target
            chance = self.posterior.by_node(self._move_chances(acting))
            unknown = (mass.sum(0) - chance.sum(0)).clamp_min(0)
            chance = chance * ~moves.terminal[:, None]
            moved = total((chance[:, None] @ self.transitions)[:, 0], moves.next_state, self.size)
            mass, whole = moved + unknown * self._restart, whole + acting
        later = first.state_values.view_as(self.start)
        errors = self._cell_errors(whole, whole - acting, self._onward(later) @ self.start.sum(0))
        if self.unlogged:
            filling = self.unlogged.filling(target, self._onward(later), self._rejoined(later))
            errors[FILLING] = self.unlogged.loadings(filling, whole)
        return replace(first, visits=whole.sum((1, 2)) / whole.sum(), errors=errors)

    @property
    def _restart(self) -> Tensor:
        """Where flow that no row accounts for rejoins each level, [m, M]."""
        return (self.start + 1e-12) / (self.start + 1e-12).sum(0) if self.levels > 1 else self.start

    def _onward(self, later: Tensor) -> Tensor:
        return (self.transitions @ later[self.moves.next_state, :, None])[..., 0] * ~self.moves.terminal[
            :, None
        ]

    def _before(self, later: Tensor, target: Tensor) -> Tensor:
        """Q one step before V = `later`."""
        following = self._onward(later), self._rejoined(later)
        q = self.reward + self._shrunk_means(*following)
        return q + self.unlogged.filling(target, *following).offsets if self.unlogged else q

    def _rewards(self, paid: Tensor, squares: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
        """`shrunk_rewards` from the moves that are `kept`."""
        counts, sums = (self.outcomes.by_cell(part * kept) for part in (self.outcomes.mass, paid))
        return shrunk_rewards(counts, sums, float((squares * kept).sum()), self.data.terms)

    def _surprise(self, lone: Tensor, paid: Tensor, squares: Tensor) -> Tensor:
        """These moves' rewards, less what is foretold with a fold of them left out."""
        missed = paid[lone].sum(1)
        for fold in (slice(first, None, FOLDS) for first in range(FOLDS)):
            kept = torch.ones_like(self.rows).index_fill_(0, lone[fold], 0)
            foretold = self.outcomes.at_moves(self._rewards(paid, squares, kept)[0])
            missed[fold] -= (self.outcomes.mass * foretold)[lone[fold]].sum(1)
        return missed / self.rows[lone, 0]

    def _padded(self, side: Tensor) -> np.ndarray:
        return np.pad(side.flatten().cpu().numpy(), (0, self.levels))

    def _rejoined(self, later: Tensor) -> Tensor:
        return (self._restart * later).sum(0)[:, None]

    def _steps(self, chance: Tensor, lost: Tensor) -> sparse.csr_array:
        """Flow that no row accounts for is no ending. It rejoins its level's starts, by a node of its own."""
        levels = torch.arange(self.levels, device=chance.device)
        nodes = torch.arange(lost.numel(), device=chance.device).view_as(lost)
        hubs = lost.numel() + levels
        entries = [
            (
                chance[:, :, None] * self.transitions,
                nodes[self.moves.state, :, None],
                nodes[self.moves.next_state, None],
            ),
            (lost, nodes, hubs),
            (self._restart, hubs, nodes),
        ]
        columns = zip(*(torch.broadcast_tensors(*entry) for entry in entries), strict=True)
        values, *pairs = (torch.cat([part.flatten() for part in column]).cpu().numpy() for column in columns)
        steps = sparse.csr_array((values, tuple(pairs)), shape=(lost.numel() + self.levels,) * 2)
        steps.eliminate_zeros()
        return steps

    def _cell_errors(self, mass: Tensor, moving_on: Tensor, onward: Tensor) -> dict[str, Tensor]:
        """A cell with no rows is a draw from the prior that it is shrunk to, and errs by that prior's spread.

        `mass` is the target's visits to each cell, and `moving_on` the part whose next state matters.
        """
        rows, state, size = self.rows[:, 0], self.moves.state, self.size
        seen = self.counts.sum((1, 2))
        centred = onward - (total(rows * onward, state, size) / seen.clamp_min(1e-12))[state]
        squares = total(rows * centred**2, state, size)
        moving = (squares + squares.sum() / seen.sum()) / (seen + 1)
        no_reward = mass * (1 - self.counts).clamp_min(0)
        borrowed = torch.full_like(self.counts, FROM_CELL)
        if self.onward:
            unseen = self.outcomes.by_cell(self.outcomes.mass * self.unseen)
            borrowed += unseen * FROM_CELL / (self.onward.counts + FROM_CELL)
        no_move = (moving_on * borrowed / (self.counts + FROM_CELL)).sum(1)
        loadings = {
            "moves": no_move * moving.sqrt()[:, None],
            "rewards": no_reward * self.reward_spread.sqrt()[:, None, None],
        }
        return {
            f"{name} of unlogged cells {list(cells.shape)}": cells.float() for name, cells in loadings.items()
        }

    def _shrunk_means(self, values: Tensor, unknown: Tensor) -> Tensor:
        """From [moves, M] to the mean in every cell, [m, K, A]; `unknown` at a state never left."""
        if self.onward:
            values = self.onward.at_moves(self.onward.means(values, unknown)).where(self.unseen, values)
        return self.outcomes.means(values, unknown)

    def _move_chances(self, acting: Tensor) -> Tensor:
        """The adjoint of `_shrunk_means`: from the cells' chances, [m, K, A], to the moves', [moves, K]."""
        chance = self.outcomes.chances(acting)
        if not self.onward:
            return chance
        return chance * ~self.unseen + self.onward.chances(self.onward.by_cell(chance * self.unseen))

    def _next_values(self, later: Tensor) -> Tensor:
        assert self.onward
        return self.at_rows(self.onward.means(self._onward(later), self._rejoined(later)))


def _smoothed(pairs: Tensor) -> Tensor:
    """Each move's chances of the next level, which lean on those of all the moves where it has few rows."""
    staying = torch.eye(pairs.shape[1]).to(pairs)
    usual = pairs.sum(0) + 1e-200 * staying
    # Unless it is a trait, each level gets one imagined switch. A level never seen would hold for ever.
    switches = (usual * (1 - staying)).sum()
    usual = usual + switches.clamp(max=1) * (switches > 1e-6) * usual.sum(0) / usual.sum()
    pairs = pairs + FROM_CELL * usual / usual.sum(1, keepdim=True)
    return pairs / pairs.sum(2, keepdim=True)
