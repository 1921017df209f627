"""A target's values on discrete states, from counts weighted by the posterior q.

A cell (s, u, a) with few rows leans on coarser ones: its reward on a model that all states share, and its
next state on those of (s, a), then of s. An action with several parts leans most on those that share them.
The counts know no target, so many policies share them.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchope.estimators.objective import Objective, Values
from torchope.estimators.values.cells import FROM_CELL, CellMeans
from torchope.estimators.values.shrinking import shrunk_rewards
from torchope.features.grouping import chunks, total
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior
from torchope.ratio.chains import Chain, staying_at


class TableValues:
    def __init__(self, data: Transitions, posterior: Posterior) -> None:
        self.data, self.size, self.memory = data, len(data.states), posterior.memory
        self.posterior, (move, first) = posterior, data.moves
        self.moves = data.take(first)
        belief = posterior.full * posterior.mass(data)[:, None]
        self.outcomes = CellMeans(self.moves, total(belief, move, len(first)))
        self.rows, self.counts = self.outcomes.rows, self.outcomes.counts
        # A move whose next state was not seen is worth the mean of its cell's others that go on.
        self.unseen, self.onward = ~(self.moves.arrived | self.moves.terminal)[:, None], None
        if data.follow_up:
            shown = (data.move_weight * data.moved)[:, None]
            self.onward = CellMeans(self.moves, total(belief * shown, move, len(first)))
        centred = (data.reward - data.mean(data.reward))[:, None]
        paid = self.outcomes.by_cell(total(belief * centred, move, len(first)))
        squares = float((centred.square().T @ belief).sum())
        reward, self.reward_spread = shrunk_rewards(self.counts, paid, squares, data.terms)
        self.reward = data.mean(data.reward) + reward
        # The chance of each level at a node, [m or 1, K], and of the next node's after a move, [moves, M, M].
        self.shares, self.succession = posterior.prior[None], belief.new_ones(len(first), 1, 1)
        if posterior.succession is not None:
            pairs = sum(
                total(belief[part, :, None] * posterior.succession[part], move[part], len(first))
                for part in chunks(len(data))
            )
            self.shares, self.succession = self.shares**0, _with_usual(torch.as_tensor(pairs))
        elif posterior.follows_state:
            self.shares = _with_usual(self.counts.sum(2))
        self.start = total(posterior.at_starts(data), data.starts, self.size) / len(data.starts)  # [m, M]
        self.final = torch.zeros_like(self.start)  # V after a horizon's last step

    def solve(self, target: Tensor, objective: Objective) -> Values:
        moves, nodes = self.moves, self.size * self.memory
        acting, alive = self.shares[:, :, None] * target, (~moves.terminal).double()[:, None]
        chance = self._by_node(self._move_chances(acting))
        rows = total(self.rows[:, 0], moves.state, self.size)
        chance = (
            chance * staying_at(moves.state, moves.next_state, moves.terminal, chance.sum(1), rows)[:, None]
        )
        ending = total(chance * (1 - alive), moves.state, self.size)
        lost = objective.carry(1 - total(chance, moves.state, self.size)).clamp_min(0)
        steps = self._steps(chance * objective.carry(alive), lost)
        sides = (objective.cost(1 - ending), self.start, self._by_node((acting * self.reward).sum(2)))
        costs, start, reward = (np.pad(side.flatten().cpu().numpy(), (0, self.memory)) for side in sides)
        chain = Chain(steps, costs, start)
        solution, visits = (
            torch.as_tensor(part).to(chance) for part in (chain.values(reward), chain.visits())
        )
        relative, value = solution[:nodes].view(self.size, -1), float(solution[-1])
        worth = (self.succession @ relative[moves.next_state, :, None])[..., 0]
        onward = objective.carry(alive) * worth - value * objective.cost(alive)
        going = alive.new_ones(())
        unknown = objective.carry(going) * solution[nodes:-1] - value * objective.cost(going)
        q = self.reward + self._shrunk_means(onward, unknown[:, None])
        visits = visits[:nodes].clamp_min(0).view_as(relative)
        visits = visits / visits.sum().clamp_min(1e-300)
        mass = visits[:, :, None] * acting
        return Values(
            value,
            relative.flatten(),
            (target * q).sum(2),
            self._taken(q),
            visits=visits.sum(1),
            guesswork=self._guesswork(mass, mass, onward @ self.start.sum(0)),
            choices=q.mT,
            onward=self._onward_at_rows(relative, solution[nodes:-1, None]),
        )

    def earlier(self, later: Tensor, target: Tensor) -> Tensor:
        """V one step before `later`, both [m, M]."""
        return self._by_node((self.shares[:, :, None] * target * self._before(later)).sum(2))

    def at_step(self, now: Tensor, later: Tensor, target: Tensor) -> tuple[Values, Tensor]:
        """The values of one step of a horizon, and the next step's V at every node."""
        q, onward = self._before(later), self._onward_at_rows(later, self._rejoined(later))
        values = Values(0.0, now.flatten(), (target * q).sum(2), self._taken(q), choices=q.mT, onward=onward)
        return values, later.flatten()

    def visited(self, targets: Iterable[Tensor], relative: Tensor) -> tuple[Tensor, float]:
        """The share of a horizon's steps at each state, and the guesswork in their sum."""
        mass, whole, moves = self.start, torch.zeros_like(self.counts), self.moves
        for target in targets:
            acting = mass[:, :, None] * self.shares[:, :, None] * target
            chance = self._by_node(self._move_chances(acting))
            unknown = (mass.sum(0) - chance.sum(0)).clamp_min(0)
            chance = chance * ~moves.terminal[:, None]
            moved = total((chance[:, None] @ self.succession)[:, 0], moves.next_state, self.size)
            mass, whole = moved + unknown * self._restart, whole + acting
        onward = self._onward(relative.view_as(self.start)) @ self.start.sum(0)
        return whole.sum((1, 2)) / whole.sum(), self._guesswork(whole, whole - acting, onward)

    @cached_property
    def _restart(self) -> Tensor:
        """Where flow that no row accounts for rejoins each level, [m, M]."""
        return (self.start + 1e-12) / (self.start + 1e-12).sum(0) if self.memory > 1 else self.start

    def _onward(self, later: Tensor) -> Tensor:
        return (self.succession @ later[self.moves.next_state, :, None])[..., 0] * ~self.moves.terminal[
            :, None
        ]

    def _before(self, later: Tensor) -> Tensor:
        """Q one step before V = `later`."""
        return self.reward + self._shrunk_means(self._onward(later), self._rejoined(later))

    def _rejoined(self, later: Tensor) -> Tensor:
        return (self._restart * later).sum(0)[:, None]

    def _taken(self, q: Tensor) -> Tensor:
        return q.mT.flatten(0, 1).index_select(0, self.data.state * self.data.actions + self.data.action)

    def _steps(self, chance: Tensor, lost: Tensor) -> sparse.csr_array:
        """Flow that no row accounts for is no ending. It rejoins its level's starts, by a node of its own."""
        levels = torch.arange(self.memory, device=chance.device)
        nodes = torch.arange(lost.numel(), device=chance.device).view_as(lost)
        hubs = lost.numel() + levels
        entries = [
            (
                chance[:, :, None] * self.succession,
                nodes[self.moves.state, :, None],
                nodes[self.moves.next_state, None],
            ),
            (lost, nodes, hubs),
            (self._restart, hubs, nodes),
        ]
        columns = zip(*(torch.broadcast_tensors(*entry) for entry in entries), strict=True)
        values, *pairs = (torch.cat([own.flatten() for own in column]).cpu().numpy() for column in columns)
        steps = sparse.csr_array((values, tuple(pairs)), shape=(lost.numel() + self.memory,) * 2)
        steps.eliminate_zeros()
        return steps

    def _guesswork(self, mass: Tensor, moving_on: Tensor, onward: Tensor) -> float:
        """Rows cannot show the error in a cell that has none, so it is taken to be like its neighbours'.

        `mass` is the target's at each cell, and `moving_on` is the part of that whose next state matters.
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
        variance = no_move.square().sum(1) @ moving + no_reward.square().sum((1, 2)) @ self.reward_spread
        return float(variance) ** 0.5

    def _by_node(self, by_level: Tensor) -> Tensor:
        return by_level.sum(1, keepdim=True) if self.memory == 1 else by_level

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

    def _onward_at_rows(self, later: Tensor, unknown: Tensor) -> Tensor | None:
        return self._taken(self.onward.means(self._onward(later), unknown)) if self.onward else None


def _with_usual(counts: Tensor) -> Tensor:
    """Shares along the last dimension, which lean on those of all the entries where counts are small."""
    usual = counts.sum(0) + 1e-200 * (torch.eye(counts.shape[1]).to(counts) if counts.dim() == 3 else 1)
    if counts.dim() == 3:
        # Unless it is a trait, each level gets one imagined switch. A level never seen would hold for ever.
        switches = (usual * (1 - torch.eye(len(usual)).to(usual))).sum()
        usual = usual + switches.clamp(max=1) * (switches > 1e-6) * usual.sum(0) / usual.sum()
    counts = counts + FROM_CELL * usual / usual.sum(-1, keepdim=True)
    return counts / counts.sum(-1, keepdim=True)
