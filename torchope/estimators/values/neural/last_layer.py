"""A target's values, linear in a trained network's last layer: least-squares temporal differences for Q.

With x = basis(u) ⊗ φ(S, A), and x' its mean after the row under the target, the equation of `objective` is

    b − Aθ − cτ = 0,    b = Σ x R,   A = Σ x (x − carry · x')ᵀ,   c = Σ x cost.

Off the logs' policy A may be all but singular. So θ minimises the square of that in the metric of G = Σ xxᵀ,
plus a penalty on leaving the head that was trained for this target. The transposed solve gives each reward's
weight in τ, and the score takes those weights as far as the features can tell them from d ρ.
"""

from collections import deque
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchope.estimators.objective import Objective
from torchope.estimators.values.learner import ValueLearner, Values
from torchope.estimators.values.neural.actions import Options, every_action
from torchope.estimators.values.neural.network import ValueNetwork
from torchope.features.grouping import chunks, subsample, total
from torchope.features.kernels import PIECE
from torchope.features.regressions import block_products, rectified, ridge
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior

SAMPLE, IMPLYING = 200_000, 30_000
HELD_VALUES = 100_000_000  # in a table of features, of four bytes each
RIDGE = 0.3
# The penalty on leaving the head: in rows, and for what fades more slowly than this share a step.
PRIOR, SLOWEST = 0.1, 0.003

Features = Callable[[slice | Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Trunk:
    """A trained network, with each target's head, [K, width + 1], in the rewards' units."""

    network: ValueNetwork
    taken: Tensor
    heads: Mapping[str, Tensor]

    def __call__(self, state: Tensor, actions: Tensor) -> Tensor:
        hidden = self.network.last_layer(self.network.inputs(state, actions))
        return torch.nn.functional.pad(hidden, (0, 1), value=1.0)


@dataclass(frozen=True, eq=False)
class _Aim:
    """What the solve needs of one target."""

    target: Tensor
    amounts: Tensor | None
    means: Features  # of φ at some states under the target, [states, K or 1, H]
    head: Tensor | None


class NetworkValues(ValueLearner):
    amounts: Tensor | None = None
    by_action = True

    def __init__(self, data: Transitions, posterior: Posterior, trunk: Trunk, shares: Tensor) -> None:
        super().__init__(data, posterior)
        self.trunk, self.basis, self.shares = trunk, posterior.basis, shares
        self.width = next(iter(trunk.heads.values())).shape[1]
        self.logged = self._held(
            len(data), lambda rows: trunk(data.state[rows], trunk.taken[rows, None])[:, 0]
        )
        self.mass = posterior.full * (posterior.mass(data) * data.usable_weight)[:, None]
        self.sample = subsample(len(data), SAMPLE, 0, data.row.device).split(PIECE)
        self.gram = self._over_sample(lambda _, x, weighted: block_products(x, weighted @ self.basis, x))
        self.root = torch.linalg.cholesky(self.gram + RIDGE * torch.eye(len(self.gram)).to(self.gram))
        # The θ with which Q is 1 everywhere.
        one = self.gram.new_zeros(self.basis.shape[1], self.width)
        one[: 1 if posterior.graded else None, -1] = 1
        self.one = one.flatten()
        self._aims: deque[_Aim] = deque(maxlen=1)
        self._onwards: dict[_Aim, Tensor] = {}

    def aimed(self, amounts: Tensor | None, by_action: bool) -> "NetworkValues":
        other = copy(self)
        other.amounts, other.by_action = amounts, by_action
        return other

    def solve(self, target: Tensor, objective: Objective) -> Values:
        aim = self._aim(target)
        theta, value, dual = self._solved(aim, objective)
        values = self._values_of(aim, theta, value)
        shortfall = partial(self._shortfall, len(self.data) * dual)
        evenness = float(self._collect(self.mass) @ dual) ** 2 / float(dual @ self.gram @ dual + 1e-300)
        return replace(values, shortfall=shortfall, effective_rows=min(evenness, len(self.data)))

    def earlier(self, later: Tensor, target: Tensor) -> Tensor:
        return self.posterior.by_node(self.shares * self._under(self._aim(target), self._backed_up(later)))

    def at_step(self, now: Tensor, later: Tensor, target: Tensor) -> tuple[Values, Tensor]:
        return self._values_of(self._aim(target), self._backed_up(later), 0.0, later), later.flatten()

    def handed_on(self, values: Values, target: Tensor, mass: Tensor | None) -> tuple[Values, Tensor | None]:
        """A step's rewards get the regression's weights for the mass at each node."""
        data, pairs = self.data, self.posterior.succession
        dual = self._regressed(
            self._gathered(self._aim(target), len(data) * self.start if mass is None else mass)
        )
        going = self._at_rows(dual) * self.mass * ~data.terminal[:, None]
        going = going.sum(1, keepdim=True) if pairs is None else (going[:, None] @ pairs)[:, 0]
        return replace(values, shortfall=partial(self._shortfall, dual)), total(
            going, data.next_state, len(data.states)
        )

    def implied_ratio(self, target: Tensor, objective: Objective) -> Tensor:
        """d at every node: the rewards' weights, regressed on the state and kept from being negative.

        It follows slow columns, whose small steps the closed form's ridge would drown.
        """
        data, posterior, aim = self.data, self.posterior, self._aim(target)
        weights = self._at_rows(self._solved(aim, objective)[2])
        weights = weights / (weights * self.mass).sum() * self.mass.sum()
        rows = subsample(len(data), IMPLYING, 0, weights.device)
        design, mass = aim.means(data.state[rows]).mean(1).double(), self.mass[rows].clamp_min(0)
        slopes = []
        for node, sums in zip(
            *(posterior.by_node(part).T for part in (mass, mass * weights[rows])), strict=True
        ):
            root = node.sqrt().clamp_min(1e-100)[:, None]
            slopes.append(rectified(design, node, ridge(root * design, sums[:, None] / root, RIDGE)[:, 0]))
        pieces = (aim.means(part).mean(1).double() for part in chunks(len(data.states), PIECE))
        ratio = torch.cat([piece @ torch.stack(slopes, 1) for piece in pieces]).clamp_min(0)
        return (ratio / data.mean((posterior.full * ratio[data.state]).sum(1)).clamp_min(1e-300)).flatten()

    def _solved(self, aim: _Aim, objective: Objective) -> tuple[Tensor, float, Tensor]:
        """θ, τ and the coefficients of the rewards' weights. V has a mean of 0 at the starts."""
        start, alive = self._gathered(aim, self.start), (~self.data.terminal).double()[:, None]
        head = 0 * start if aim.head is None else aim.head - (start @ aim.head) * self.one
        slope = self.gram - objective.carry(self._onward(aim))
        left = self._collect(self.mass * self.data.reward[:, None]) - slope @ head
        whitened = torch.linalg.solve_triangular(
            self.root,
            torch.column_stack([slope, self._collect(self.mass * objective.cost(alive)), left]),
            upper=False,
        )
        design, size = whitened[:, :-1], len(start)
        system = torch.nn.functional.pad(design.T @ design, (0, 1, 0, 1))
        system[:size, :size] += self._penalty
        system[-1, :size] = system[:size, -1] = start
        inverse = torch.linalg.inv(system)[:-1, :-1] @ design.T
        change = inverse @ whitened[:, -1]
        dual = torch.linalg.solve_triangular(self.root.T, inverse[-1, :, None], upper=True)[:, 0]
        return head + change[:-1], float(change[-1]), dual

    @cached_property
    def _penalty(self) -> Tensor:
        """Constants go free: the levels of a trait lie as far apart as restarts are rare."""
        constant = (torch.arange(len(self.gram), device=self.root.device) + 1) % self.width == 0
        means = self.gram[constant]
        centred = self.gram - means.T @ torch.linalg.pinv(means[:, constant]) @ means
        return SLOWEST**2 * centred + torch.diag(PRIOR * ~constant + 1e-12 * len(self.data))

    def _onward(self, aim: _Aim) -> Tensor:
        """Σ x x'ᵀ over the rows that go on."""
        data, pairs = self.data, self.posterior.succession

        def sums(rows: Tensor, x: Tensor, weighted: Tensor) -> Tensor:
            there = data.next_state[rows]
            levels = (
                weighted.sum(2, keepdim=True) * self.shares[there, None]
                if pairs is None
                else weighted @ pairs[rows]
            )
            means = aim.means(there).double() * ~data.terminal[rows, None, None]
            if means.shape[1] == 1:
                return block_products(x, levels @ self.basis, means[:, 0])
            by_level = zip(levels.unbind(2), self.basis, means.unbind(1), strict=True)
            return torch.stack([block_products(x, w[..., None] * b, mean) for w, b, mean in by_level]).sum(0)

        if aim not in self._onwards:
            self._onwards.clear()
            self._onwards[aim] = self._over_sample(sums)
        return self._onwards[aim]

    def _aim(self, target: Tensor) -> _Aim:
        if not (self._aims and self._aims[0].target is target and self._aims[0].amounts is self.amounts):
            options, states = (
                Options.of(self.data, target, self.amounts),
                torch.arange(len(target), device=target.device),
            )
            means = self._held(
                len(target),
                lambda part: (
                    options.chances[part].float() @ self.trunk(states[part], options.at(states[part]))
                ),
                options.chances.shape[1],
            )
            self._aims.append(_Aim(target, self.amounts, means, self._head(options)))
        return self._aims[0]

    def _head(self, options: Options) -> Tensor | None:
        """In this posterior's basis. Under another than the network knew, only the levels' mean serves."""
        if (head := self.trunk.heads.get(options.key)) is None:
            return None
        known = self.trunk.network.basis
        if known.shape != self.basis.shape:
            head = head.mean(0).expand(len(self.basis), -1)
        return (torch.linalg.pinv(self.basis) @ head).flatten()

    def _values_of(self, aim: _Aim, theta: Tensor, value: float, later: Tensor | None = None) -> Values:
        q_target = self._under(aim, theta)
        now = self.posterior.by_node(self.shares * q_target)
        onward = self._next_values(now if later is None else later) if self.data.follow_up else None
        q_actions = self._of_every_action(theta) if self.by_action else None
        return Values(value, now.flatten(), q_target, self._at_rows(theta), q_actions, onward)

    def _of_every_action(self, theta: Tensor) -> Tensor:
        return torch.cat(
            [self._every_action(part).double() @ theta.view(-1, self.width).T for part in self._state_pieces]
        )

    @cached_property
    def _state_pieces(self) -> list[slice]:
        return list(chunks(len(self.data.states), 1 + PIECE // self.data.actions))

    @cached_property
    def _every_action(self) -> Features:
        states, actions = (
            torch.arange(len(self.data.states), device=self.root.device),
            every_action(self.data),
        )
        return self._held(
            len(states),
            lambda part: self.trunk(states[part], actions.expand(len(states[part]), -1, -1)),
            len(actions),
        )

    def _backed_up(self, later: Tensor) -> Tensor:
        """θ of the step before V = `later`. Its constant is not shrunk."""
        data = self.data
        outcome = (
            data.reward[:, None] + self.posterior.carry(later[data.next_state]) * ~data.terminal[:, None]
        )
        centre = (self.mass * outcome).sum() / self.mass.sum()
        return self._regressed(self._collect(self.mass * (outcome - centre))) + centre * self.one

    def _shortfall(self, dual: Tensor, here: Tensor, lever: Tensor) -> Tensor:
        """What puts the weights of `dual` in the place of the part of d ρ that is linear in x."""
        seen = self.posterior.mass(self.data)[:, None]
        given = self._regressed(self._collect(self.posterior.full * lever * self.data.usable_weight[:, None]))
        return seen * self._at_rows(dual - given)

    def _regressed(self, sums: Tensor) -> Tensor:
        return torch.cholesky_solve(sums[:, None], self.root)[:, 0]

    def _at_rows(self, theta: Tensor) -> Tensor:
        """xᵀθ at each row and level."""
        weights = self._by_level(theta)
        return torch.cat([self.logged(rows) @ weights.T for rows in chunks(len(self.data), PIECE)]).double()

    def _collect(self, values: Tensor) -> Tensor:
        """The adjoint of `_at_rows`."""
        pieces = [values[rows].T.float() @ self.logged(rows) for rows in chunks(len(values), PIECE)]
        return (self.basis.T @ torch.stack(pieces).double().sum(0)).flatten()

    def _under(self, aim: _Aim, theta: Tensor) -> Tensor:
        """Σ_a π_e Q at each state and level."""
        weights, pieces = self._by_level(theta), map(aim.means, chunks(len(self.shares), PIECE))
        return torch.cat([torch.einsum("nkh,kh->nk", means, weights) for means in pieces]).double()

    def _gathered(self, aim: _Aim, mass: Tensor) -> Tensor:
        """From a mass at every node, the sum of the target's mean x."""
        mass = (mass * self.shares).float()
        pieces = [
            torch.einsum("nk,nkh->kh", mass[part], aim.means(part)) for part in chunks(len(mass), PIECE)
        ]
        return (self.basis.T @ torch.stack(pieces).double().sum(0)).flatten()

    def _by_level(self, theta: Tensor) -> Tensor:
        return (self.basis @ theta.view(-1, self.width)).float()

    def _over_sample(self, sums: Callable[[Tensor, Tensor, Tensor], Tensor]) -> Tensor:
        """As of all rows. `sums` gets some rows, their φ, and their mass times the basis, [n, B, K]."""
        parts = [
            sums(rows, self.logged(rows).double(), self.mass[rows, None] * self.basis.T)
            for rows in self.sample
        ]
        return torch.stack(parts).sum(0) * (len(self.data) / sum(map(len, self.sample)))

    def _held(self, count: int, features: Features, each: int = 1) -> Features:
        """Worked out once, if so many for each of `count` fit."""
        if count * self.width * each > HELD_VALUES:
            return features
        return torch.cat([features(part) for part in chunks(count, PIECE // 8)]).__getitem__
