"""The bridge's value and its influence function (Miao, Geng and Tchetgen Tchetgen 2018; Shi and others 2022).

A bridge has the mean Q(s, u, a) at every u. W has no effect on the action and Z none on the outcomes, so with
V(s, w) = Σ_a π_e(a | s) b(s, a, w), and for every function g,

    E[ g(S, A, Z) ( R + V(S', W') − b(S, A, W) ) ] = 0,   and the value is E[V(S₀, W₀)].

For b = xᵀθ that is two-stage least squares. The transposed system gives the weights ℓᵀg, which are the
action bridge (Cui and others 2024), and a row's score is its weight times its residual.

Where W' was not seen, V(S', W') is its regression m on g, and the other rows add C / c times V − m.
The penalty Λ biases the plug-in value by λᵀΛθ, of which the mean score takes back what the logs can show. The
interval counts it all: under the prior that Λ stands for, its variance is σ² λᵀΛλ.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchope.estimators.bridge.design import Design, Factor
from torchope.estimators.bridge.form import FREE, Form, first_stage_slopes
from torchope.estimators.bridge.neural import NeuralTerm
from torchope.estimators.doubly_robust import MOST_LEVERAGE
from torchope.estimators.objective import Objective
from torchope.estimators.values.kernel import AMPLE_ROWS
from torchope.features.transitions import Transitions, followed_up

PIECE, HELD_VALUES = 8_192, 10_000_000


@dataclass(frozen=True, eq=False)
class Solution:
    value: float
    scores: Tensor  # [n]
    start_scores: Tensor  # [trajectories]
    weights: Tensor  # [n]: each reward's. Their mean is the number of rewards that the value sums
    prior_error: Tensor  # [p]: the loadings of the penalty's bias on independent errors of variance 1


def to_next_rows(data: Transitions) -> Transitions:
    """The same rows, with a next state unseen unless its row, and so its proxies, were logged."""
    shown = data.arrived & data.follows.roll(-1)
    return data if torch.equal(shown, data.moved) else followed_up(replace(data, arrived=shown), data.seen)


@dataclass(frozen=True, eq=False)
class Bridge:
    """All that serves every target. The design's rows are `to_next_rows`."""

    design: Design
    outcome: Factor
    action: Factor
    form: Form
    network: NeuralTerm | None = None  # the last term, if there is one

    def long_run(self, target: Tensor, objective: Objective, start_weight: Tensor) -> Solution:
        """Of the equation in `objective`, which has the value τ as one more unknown."""
        data, (slopes, system, reward) = self.design.data, self._sums
        onward, starts = _Onward(self, target), self._starts(target)
        cost, carry = objective.cost((~data.terminal).double()), float(objective.carry(reward.new_ones(())))
        costs = sum(g.T @ (weight * cost[rows]) for rows, weight, g in self.pieces())
        start = start_weight @ starts / len(starts)
        moments = torch.cat([system - carry * slopes.T @ onward.sums, (slopes.T @ costs)[:, None]], 1)
        inverse = torch.linalg.inv(torch.cat([moments, torch.nn.functional.pad(start, (0, 1))[None]]))
        solved, dual = inverse[:, :-1] @ (slopes.T @ reward), inverse[-1, :-1]
        theta, value, weights = solved[:-1], float(solved[-1]), slopes @ dual
        scores = torch.empty_like(data.reward)
        for rows, weight, g in self.pieces():
            ahead = (carry * onward.at(rows, g) - self.logged(rows)) @ theta
            scores[rows] = weight * (g @ weights) * (data.reward[rows] + ahead - value * cost[rows])
        return self._solution(value, scores, -inverse[-1, -1] * starts @ theta, dual, start_weight)

    def over_horizon(self, schedule: Callable[[int], Tensor], steps: int, start_weight: Tensor) -> Solution:
        """Each step has its θ, found backwards, and its weights, found forwards. Every row serves all."""
        data, (slopes, system, reward) = self.design.data, self._sums
        inverse, onwards = torch.linalg.inv(system), list(self._onwards(schedule, steps))
        thetas = [inverse @ (slopes.T @ reward)]
        for onward in reversed(onwards):
            thetas.append(inverse @ (slopes.T @ (reward + onward.sums @ thetas[-1])))
        starts = self._starts(schedule(0))
        duals = [start_weight @ starts / len(starts) @ inverse]
        for onward in onwards:
            duals.append(slopes @ duals[-1] @ onward.sums @ inverse)
        theta, dual = torch.stack(thetas[::-1]), torch.stack(duals)
        weights, scores = dual @ slopes.T, torch.empty_like(data.reward)
        # Steps are summed before rows are, so a long horizon costs no more passes.
        taken = weights.T @ theta
        ahead: dict[_Onward, Tensor] = {}
        for step, onward in enumerate(onwards):
            ahead[onward] = ahead.get(onward, 0) + weights[step].outer(theta[step + 1])
        for rows, weight, g in self.pieces():
            score = g @ weights.sum(0) * data.reward[rows] - (g @ taken * self.logged(rows)).sum(1)
            for onward, products in ahead.items():
                score += (g @ products * onward.at(rows, g)).sum(1)
            scores[rows] = weight * score
        return self._solution(
            float(start_weight @ starts @ theta[0]) / len(starts),
            scores,
            starts @ theta[0],
            dual.sum(0),
            start_weight,
        )

    def pieces(self) -> Iterable[tuple[Tensor, Tensor, Tensor]]:
        """Some rows, their weights and their instruments."""
        return self._held or self._pieces()

    @cached_property
    def _held(self) -> list[tuple[Tensor, Tensor, Tensor]] | None:
        return list(self._pieces()) if len(self.design.data) * len(self.penalty) <= HELD_VALUES else None

    def _pieces(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        data = self.design.data
        for rows in torch.arange(len(data), device=data.row.device).split(PIECE):
            weight = data.weight[rows] * data.outcome_weight[rows]
            terms = self.design.logged(self.form.terms, self.action, rows)
            yield rows, weight, _beside(terms, self.network.instrument[rows]) if self.network else terms

    def logged(self, rows: Tensor) -> Tensor:
        terms = self.design.logged(self.form.terms, self.outcome, rows)
        return _beside(terms, self.network.logged[rows]) if self.network else terms

    def expected(self, rows: Tensor, state: Tensor, target: Tensor) -> Tensor:
        """The terms' means under the target, with the rows' proxies.

        Given U, W is independent of the logged action. So that can serve a `target` of responses, [m, A, A].
        """
        chances = target[state, self.design.data.action[rows] if target.shape[1] > 1 else 0]
        terms = self.design.expected(self.form.terms, self.outcome, rows, state, chances)
        return _beside(terms, (self.network.by_action[rows] * chances).sum(1)) if self.network else terms

    @cached_property
    def penalty(self) -> Tensor:
        return torch.nn.functional.pad(self.form.penalty, (0, int(self.network is not None)), value=FREE)

    @cached_property
    def _sums(self) -> tuple[Tensor, Tensor, Tensor]:
        """The first stage Π, the second's matrix Πᵀ Σ g xᵀ + Λ, and Σ g R."""
        width, reward = len(self.penalty), self.design.data.reward
        sums = reward.new_zeros(width, 2 * width + 1)
        for rows, weight, g in self.pieces():
            sums += (g.T * weight) @ torch.cat([g, self.logged(rows), reward[rows, None]], 1)
        slopes = first_stage_slopes(sums[:, :width], sums[:, width:-1])
        return slopes, slopes.T @ sums[:, width:-1] + torch.diag(self.penalty), sums[:, -1]

    @cached_property
    def _leverage(self) -> Tensor | float:
        """Each row's weight in its own fit. Without the row, its residual e would be about e / (1 − h)."""
        if len(self.design.data) >= AMPLE_ROWS * len(self.penalty):
            return 0.0
        slopes, system, _ = self._sums
        form = slopes @ torch.linalg.solve(system, slopes.T)
        found = torch.cat([weight * (g @ form * g).sum(1) for _, weight, g in self.pieces()])
        return found.clamp(0, MOST_LEVERAGE)

    @cached_property
    def moves(self) -> tuple[Tensor, Tensor]:
        """Σ g gᵀ over the rows that go on, and over those that show where to, by C / c."""
        data, width = self.design.data, len(self.penalty)
        going, shown = data.reward.new_zeros(2, width, width)
        for rows, weight, g in self.pieces():
            going += (g.T * (weight * ~data.terminal[rows])) @ g
            shown += (g.T * (weight * data.moved[rows] * data.move_weight[rows])) @ g
        return going, shown

    def _onwards(self, schedule: Callable[[int], Tensor], steps: int) -> Iterator["_Onward"]:
        onward = None
        for step in range(1, steps):
            target = schedule(step)
            onward = onward if onward and onward.target is target else _Onward(self, target)
            yield onward

    def _starts(self, target: Tensor) -> Tensor:
        data = self.design.data
        return self.expected(data.openings, data.starts, target)

    def _solution(
        self, value: float, scores: Tensor, starts: Tensor, dual: Tensor, weight: Tensor
    ) -> Solution:
        on_instruments = self._sums[0] @ dual * len(scores)
        weights = torch.cat([share * (g @ on_instruments) for _, share, g in self.pieces()])
        start_scores = weight * (starts - weight @ starts / len(starts))
        return Solution(
            value + float(scores.sum()),
            scores * len(scores) / (1 - self._leverage),
            start_scores,
            weights,
            self.form.noise * self.penalty.sqrt() * dual,
        )


def _beside(terms: Tensor, column: Tensor) -> Tensor:
    return torch.cat([terms, column[:, None].to(terms)], 1)


class _Onward:
    """The terms of V(S', W') under one target, which are 0 after an ending."""

    def __init__(self, bridge: Bridge, target: Tensor) -> None:
        self.bridge, self.target = bridge, target
        going, shown = bridge.moves
        seen = torch.stack([(g.T * weight) @ self._seen(rows) for rows, weight, g in bridge.pieces()]).sum(0)
        self.regression = first_stage_slopes(shown, seen)
        self.sums = seen + (going - shown) @ self.regression  # Σ g times the terms

    def at(self, rows: Tensor, g: Tensor) -> Tensor:
        data = self.bridge.design.data
        unseen = ~data.terminal[rows] * (1 - data.moved[rows] * data.move_weight[rows])
        return self._seen(rows) + unseen[:, None] * (g @ self.regression)

    def _seen(self, rows: Tensor) -> Tensor:
        bridge, data = self.bridge, self.bridge.design.data
        following = (rows + 1).clamp(max=len(data) - 1)
        terms = bridge.expected(following, data.next_state[rows], self.target)
        return terms.mul_((data.moved[rows] * data.move_weight[rows])[:, None])
