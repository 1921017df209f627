"""The doubly robust estimate, and its influence function (Kallus and Uehara 2022, with U summed out).

At each stage of the estimand, with Y = R − τ · cost + carry · V(S'), a row scores

    Σ_u q(u) d(S) [ Σ_a π_e Q(S, u, a) − V(S)  +  π_e / π_b (Y − Q(S, u, A)) ]

The estimate is τ, plus the mean of V over the starts, plus the mean score. It is right if either set of
nuisances is: the values (V, Q) or the weights (d, π_b). So their errors count only to second order, and the
centred scores are the influence function. Errors in the posterior q count in full: the score is linear in q,
and its gradient there is kept for the delta method.

Where the confounder lasts, d and V read u too, and V(S', u') is averaged over the smoothed transitions
ξ(u' | u). Where it has the same chances in every state, the first term takes those in place of q. A row whose
outcome was not seen has no residual, and the others' are divided by their chance of being seen.

A regression draws near its own rows, so their residuals understate its error. A row of leverage h would have
the residual e / (1 − h) under a fit without it, and the influence takes that: cross-fitting, row by row.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchope.estimators.estimands import Estimand
from torchope.estimators.roughness import within_cell_errors
from torchope.estimators.values.bellman import Stage, bellman_residuals
from torchope.estimators.values.learner import ValueLearner, Values
from torchope.estimators.weights import capped_ratios, row_weights, weighted_outcomes
from torchope.features.grouping import chunks
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior, expectation

MOST_LEVERAGE = 0.5


@dataclass(frozen=True, eq=False)
class DoublyRobust:
    """Whatever runs over rows or starts holds their weights, so that plain means are the population's."""

    value: float
    influence: Tensor  # [n]
    start_influence: Tensor  # [trajectories]
    errors: Mapping[str, Tensor]  # by name: its loadings on independent errors that the influences lack
    gradient: Tensor  # [n, K]: of each row's score, in its posterior
    transition_gradient: Tensor | None  # [n, K, K]: the score holds Σ q(u) ξ(u' | u) times this, if U lasts
    # Of all stages together:
    target: Tensor  # π_e, averaged over the stages by their visits to each state
    values: Values  # of the first, without the large parts
    ratio: Tensor  # [m · M]: d, with E[d ρ] = 1
    importance: Tensor  # [n]: ρ
    weights: Tensor  # [n]: d ρ, with mean 1
    cost: float  # one over the steps that the value sums
    stranded: float  # the share of the target's steps after which the logs always lose sight of it
    by_stage: Tensor  # [stages, 3]: the `weighted_outcomes` of each
    correction: float = 0.0  # what a full step of Fisher scoring in q adds to the value
    gaps: Tensor | None = None  # [n], for the logging policy: each row's part in its returns less the value
    missed: Tensor | None = None  # [n], for doses: each row's residual times its weight

    def including(self, influence: Tensor, weight: Tensor) -> "DoublyRobust":
        """With each row's influence through the fitted q, whose mean cancels q's error to first order."""
        shift = float(weight @ influence) / len(weight)
        influence = (influence - shift).mul_(weight).add_(self.influence)
        return replace(self, value=self.value + shift, influence=influence, transition_gradient=None)

    def towards(self, other: "DoublyRobust", share: float) -> "DoublyRobust":
        """A weighted mean of two estimates from the same rows."""
        mixed = {
            name: (1 - share) * getattr(self, name) + share * getattr(other, name)
            for name in ("value", "influence", "start_influence", "correction")
        }
        errors = {
            name: torch.as_tensor((1 - share) * self.errors.get(name, 0) + share * other.errors.get(name, 0))
            for name in {**self.errors, **other.errors}
        }
        return replace(self, **mixed, errors=errors)

    def times(self, factor: float) -> "DoublyRobust":
        scaled = {name: factor * getattr(self, name) for name in ("value", "influence", "start_influence")}
        return replace(self, **scaled, errors={name: factor * part for name, part in self.errors.items()})

    def plus(self, name: str, loadings: Tensor) -> "DoublyRobust":
        return replace(self, errors={**self.errors, name: loadings})


def doubly_robust(
    estimand: Estimand, learner: ValueLearner, stages: Iterable[Stage], ratios: Iterable[Tensor]
) -> DoublyRobust:
    """From the estimand's `stages` under the learner, and its density `ratios`."""
    data, posterior = learner.data, learner.posterior
    # The check on the logged returns takes the posterior to be exact.
    sums = Scores(data, posterior, None if estimand.logging else posterior.succession)
    for step, (stage, ratio) in enumerate(zip(stages, ratios, strict=True)):
        logged = estimand.logged_weights(step, data) if estimand.logging else None
        chances = partial(estimand.at_rows, step, data) if estimand.reads_action else None
        sums.add(stage, ratio.view(len(data.states), -1), chances, logged)
    values, gradient = estimand.summary(learner, sums.first), sums.gradient
    transition_gradient = sums.transition_gradient
    scores = expectation(posterior.signed, gradient)
    at_starts = (
        estimand.opening(data, sums.weights) * values.state_values.view(len(data.states), -1)[data.starts]
    )
    start_scores = (posterior.at_starts(data, signed=True) * at_starts).sum(1)
    if transition_gradient is not None:
        share = data.start_weight[:, None] * (len(data) / len(data.starts))
        gradient.index_add_(0, data.openings, at_starts * share)
        if posterior.signed_succession is not None:
            transition_gradient *= posterior.signed[:, :, None]
    mean, start_mean, length = float(scores.mean()), float(start_scores.mean()), float(sums.weights.mean())
    scale, target = length if length > 0 else 1.0, sums.mean_target()
    weights, influence = sums.weights.clamp_min_(0).div_(scale), scores.sub_(data.weight, alpha=mean)
    if learner.leverage is not None:
        influence += sums.missed * (1 / (1 - learner.leverage.clamp(0, MOST_LEVERAGE)) - 1)
        if posterior.exact or posterior.within is not None:
            # These weights follow the outcome within a cell, so drawing near the heavy rows is a bias too.
            mean += float(influence.mean())
    return DoublyRobust(
        value=values.value + start_mean + mean,
        influence=influence,
        start_influence=start_scores - start_mean * data.start_weight,
        errors={**values.errors, **within_cell_errors(data, sums.missed, weights)},
        gradient=gradient,
        transition_gradient=transition_gradient,
        target=target,
        values=values,
        ratio=sums.ratio.flatten().clamp_min(0) / scale,
        importance=expectation(posterior.full, sums.action_ratios(target)),
        weights=weights,
        cost=1 / max(length, 1),
        stranded=sums.stranded / max(sums.steps, 1e-300),
        by_stage=data.reward.new_tensor(sums.by_stage),
        gaps=sums.gaps,
        missed=None if data.dose is None else sums.missed / scale,
    )


class Scores:
    """The rows' scores at each level, and what goes with them, summed over the stages."""

    first: Values
    gaps: Tensor | None = None

    def __init__(self, data: Transitions, posterior: Posterior, pairs: Tensor | None) -> None:
        """`pairs` are the smoothed transitions, if the gradient in them is wanted."""
        self.data, self.posterior = data, posterior
        self.gradient = data.reward.new_zeros(posterior.full.shape)
        self.transition_gradient = None if pairs is None else torch.zeros_like(pairs, dtype=torch.float32)
        self.missed = torch.zeros_like(data.reward)  # d ρ times the residual
        self.weights = torch.zeros_like(data.reward)
        self.ratio = data.reward.new_zeros(len(data.states), posterior.carried_levels)
        self.stranded, self.steps = 0.0, 0.0
        self.by_stage: list[tuple[float, float, float]] = []
        self._latest: tuple[Tensor, Tensor] | None = None  # a target, and its ratios
        # The sum of earlier targets, each times its visits, and the visits of the latest.
        self._earlier: Tensor | None = None
        self._visits = data.reward.new_zeros(len(data.states), 1, 1)

    def action_ratios(self, target: Tensor) -> Tensor:
        if self._latest is None or self._latest[0] is not target:
            self._latest = target, capped_ratios(self.data, self.posterior, target)
        return self._latest[1]

    def mean_target(self) -> Tensor:
        assert self._latest is not None
        if self._earlier is None:
            return self._latest[0]
        mixed = self._earlier + self._visits * self._latest[0]
        return mixed / mixed.sum(2, keepdim=True)

    def _weigh(self, weights: Tensor) -> None:
        self.by_stage.append(weighted_outcomes(self.data, weights))
        self.weights += weights

    def add(
        self, stage: Stage, ratio: Tensor, chances: Callable[[slice], Tensor] | None, logged: Tensor | None
    ) -> None:
        """`ratio` is d at every node, [m, M]. The rest are the estimand's `at_rows` and `logged_weights`."""
        data, posterior, values = self.data, self.posterior, stage.values
        if self._latest is None:
            self.first = values.summary()
        elif self._latest[0] is not stage.target:
            past = self._visits * self._latest[0]
            self._earlier, self._visits = (
                past if self._earlier is None else self._earlier + past,
                0 * self._visits,
            )
        # A state that the logs never show the target in still needs its probabilities.
        self._visits += ratio.mean(1).clamp_min(0)[:, None, None] + 1e-12
        ratios, later = self.action_ratios(stage.target), stage.later.view_as(ratio)
        self.ratio += ratio
        self._weigh(row_weights(data, posterior, ratios, ratio))
        gap = values.q_target - values.state_values.view_as(ratio)
        if not posterior.follows_state:
            # The prior is the mean of q, so each row has a part in it.
            by_level = (data.presence * ratio[:, 0]) @ gap / len(data)
            self.gradient.addr_(data.weight, by_level - by_level @ posterior.prior)
            gap = gap @ posterior.prior[:, None]
        added = torch.zeros_like(ratios[:1]).expand_as(ratios)
        if values.shortfall:
            here = ratio[data.state] * data.weight[:, None]
            added = values.shortfall(here, here * ratios * data.outcome_weight[:, None])
        for part in chunks(len(data)):
            here = ratio[data.state[part]] * data.weight[part, None]
            plain = here * ratios[part]
            if data.follow_up:
                mass = expectation(posterior.full[part], plain)
                needed = (data.outcome_weight[part] == 0) | (stage.carry[0] > 0)
                self.stranded += float(mass[data.follow_up.stranded[part] & needed].sum())
                self.steps += float(mass.sum())
                plain *= data.outcome_weight[part, None]
            lever = plain + added[part]
            if self.transition_gradient is not None:
                going = (stage.carry[data.terminal[part].long()] * data.move_weight[part])[:, None]
                self.transition_gradient[part] += (lever * going)[:, :, None] * later[
                    data.next_state[part], None
                ]
            residuals = bellman_residuals(data, posterior, stage, part, signed=True)
            self.gradient[part] += here * gap[data.state[part]] + lever * residuals
            if chances is not None:
                state = data.state[part]
                change = chances(part)[:, None] - stage.target[state]
                self.gradient[part] += here * (change * values.by_level(posterior, state)).sum(2)
            self.missed[part] += expectation(posterior.full[part], plain * residuals)
            if logged is not None:
                self.gaps = torch.zeros_like(data.reward) if self.gaps is None else self.gaps
                shown = bellman_residuals(data, posterior, stage.as_logged(), part, signed=True)
                apart = (logged[part] * data.weight[part])[:, None] * shown - lever * residuals
                self.gaps[part] += expectation(posterior.signed[part], apart)
