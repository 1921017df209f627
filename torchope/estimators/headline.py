"""The headline estimate: a model's value, corrected with the weights d π_e / π_b.

With Y = R + carry · w(S') − τ · cost, each row scores

    Σ_u q(u) d(S) [ Σ_a π_e Q(S, u, a) − w(S)  +  π_e / π_b (Y − Q(S, u, A)) ]

and the estimate is τ plus the mean score over the mean weighted cost. It is right if the values (w, Q) or the
weights (d, π_b) are, so errors in either count only to second order. Errors in q count in full: the score is
linear in q, with coefficients that are kept as its `stakes`.

Where the confounder lasts, d and w read u too, and w(S', u') is averaged over ξ(u' | u). Where it has the
same chances in every state, the first term takes those in place of q. A row whose outcome was not seen has no
residual, and the others' are divided by their chance of being seen. For an unseen S', see `bellman`.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchope.estimators.bellman import bellman_residuals
from torchope.estimators.objective import Objective, Values
from torchope.estimators.roughness import roughness
from torchope.estimators.values.sharing import SharedValues
from torchope.features.grouping import chunks, total
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior, expectation, level_ratios


@dataclass(frozen=True, eq=False)
class Headline:
    value: float
    # Whatever runs over rows or starts holds their weights, so that plain means are the population's.
    scores: Tensor  # [n]: each row's influence on the value
    start_scores: Tensor  # [trajectories]: each start's influence
    stakes: Tensor  # [n, K]: how a row's score changes with its belief in each level
    importance: Tensor  # [n]: ρ
    weights: Tensor  # [n]: d ρ, with mean 1
    guesswork: float  # a standard error that the scores cannot show
    cost: float  # the target's mean cost a step
    # [n, K, K]: the score holds Σ q(u) ξ(u' | u) ahead(u, u'), if the confounder lasts.
    ahead: Tensor | None = None
    shift: float = 0.0  # the part of the value that corrects q
    stranded: float = 0.0  # the share of the target's steps after which the logs always lose sight of it

    def including(self, influence: Tensor, weight: Tensor) -> "Headline":
        """With each row's influence through the fitted q, whose mean cancels q's error to first order."""
        shift = float(weight @ influence) / len(weight)
        scores = (influence - shift).mul_(weight).add_(self.scores)
        return replace(self, value=self.value + shift, scores=scores, shift=shift, ahead=None)

    def towards(self, other: "Headline", share: float) -> "Headline":
        """A weighted mean of two estimates from the same rows."""
        mixed = {
            name: getattr(self, name) + share * (getattr(other, name) - getattr(self, name))
            for name in ("value", "scores", "start_scores", "guesswork", "shift")
        }
        return replace(self, **mixed)


def capped_ratios(data: Transitions, posterior: Posterior, target: Tensor) -> Tensor:
    """π_e / π_b at every level, [n, K]. The cap grows with the rows, and Q speaks for what it cuts."""
    if posterior.propensity is None:
        ratios = level_ratios(data, posterior.behaviour, target)
    else:
        ratios = target[data.state, :, data.action] / posterior.propensity.clamp_min(1e-300)
    # Under logged propensities Q rests on these same ratios, and cannot speak for them.
    return ratios if posterior.tilt is not None else ratios.clamp_(max=max(10, len(data) ** 0.5 / 2))


def headline(
    data: Transitions,
    posterior: Posterior,
    ratios: Tensor,
    ratio: Tensor,
    values: Values,
    objective: Objective,
) -> Headline:
    """`ratios` is `capped_ratios`, and `ratio` is d at every node."""
    ratio = ratio.view(len(data.states), -1)
    weights = row_weights(data, posterior, ratios, ratio)
    scale = float(weights.mean())
    if scale > 0:
        ratio, weights = ratio / scale, weights.div_(scale)
    costs, carry = objective.cost_and_carry(ratio)
    shares = total(weights, data.terminal.int(), 2) / len(data)
    logged = total(data.weight * data.outcome_weight, data.terminal.int(), 2)
    # Where the target takes no logged action, or reaches no ending, the logs' own cost has to serve.
    usual = float(logged @ costs / logged.sum())
    cost = max(float(shares @ costs), 1e-3 * usual) if scale > 0 else usual
    restarts = float(shares @ (1 - carry))

    tally = Tally(data, posterior)
    tally.add(ratio / cost, ratios, values, values.value * costs, carry, values.relative)
    opening, importance = restarts / cost * values.relative, expectation(posterior.full, ratios)
    return tally.close(values.value, opening, importance, weights, values.guesswork / cost, cost)


def row_weights(data: Transitions, posterior: Posterior, ratios: Tensor, ratio: Tensor) -> Tensor:
    """d ρ times the weight of each row, from d at every node, [m, M]."""
    weights = torch.empty_like(data.reward)
    for part in chunks(len(data)):
        weights[part] = expectation(posterior.full[part], ratio[data.state[part]] * ratios[part])
    return weights.mul_(data.weight).mul_(data.outcome_weight)


class Tally:
    """The rows' stakes, summed over one step or over the steps of a horizon."""

    def __init__(self, data: Transitions, posterior: Posterior) -> None:
        self.data, self.posterior = data, posterior
        signed = posterior.signed_succession
        self.succession = posterior.succession if signed is None else signed
        self.stakes = data.reward.new_zeros(posterior.full.shape)
        self.missed = None if data.dose is None else torch.zeros_like(data.reward)  # d ρ times the residual
        pairs = posterior.succession
        self.ahead = None if pairs is None else torch.zeros_like(pairs, dtype=torch.float32)
        self.stranded, self.steps = 0.0, 0.0

    def add(
        self, ratio: Tensor, ratios: Tensor, values: Values, charge: Tensor, carry: Tensor, later: Tensor
    ) -> None:
        """`ratio` is d at every node, [m, M], and `later` is w there after the step.

        `charge`, which is τ · cost, and `carry` are for a row that goes on and for one that ends.
        """
        data, posterior, later = self.data, self.posterior, later.view(len(self.data.states), -1)
        gap = values.expected - values.relative.view_as(later)
        if not posterior.follows_state:
            # The prior is the mean of q, so each row has a stake in it.
            by_level = (data.presence * ratio[:, 0]) @ gap / len(data)
            self.stakes.addr_(data.weight, by_level - by_level @ posterior.prior)
            gap = gap @ posterior.prior[:, None]
        added = None
        if isinstance(values, SharedValues):
            here = ratio[data.state] * data.weight[:, None]
            added = values.shortfall(here, here * ratios * data.outcome_weight[:, None])
        for part in chunks(len(data)):
            here = ratio[data.state[part]] * data.weight[part, None]
            plain = here * ratios[part]
            if data.follow_up:
                mass = expectation(posterior.full[part], plain)
                needed = (data.outcome_weight[part] == 0) | (carry[0] > 0)
                self.stranded += float(mass[data.follow_up.stranded[part] & needed].sum())
                self.steps += float(mass.sum())
                plain *= data.outcome_weight[part, None]
            lever = plain if added is None else plain + added[part]
            if self.ahead is not None:
                going = (carry[data.terminal[part].long()] * data.move_weight[part])[:, None]
                self.ahead[part] += (lever * going)[:, :, None] * later[data.next_state[part], None]
            misses = bellman_residuals(data, self.succession, values, later, charge, carry, part)
            self.stakes[part] += here * gap[data.state[part]] + lever * misses
            if self.missed is not None:
                self.missed[part] += expectation(posterior.full[part], plain * misses)

    def close(
        self,
        value: float,
        opening: Tensor,
        importance: Tensor,
        weights: Tensor,
        guesswork: float,
        cost: float,
    ) -> Headline:
        """The estimate is `value`, plus the mean score, plus the mean of `opening` over the starts' nodes."""
        data, posterior, stakes, ahead = self.data, self.posterior, self.stakes, self.ahead
        scores, at_starts = (
            expectation(posterior.signed, stakes),
            opening.view(len(data.states), -1)[data.starts],
        )
        start_scores = (posterior.at_starts(data, signed=True) * at_starts).sum(1)
        if ahead is not None:
            share = data.start_weight[:, None] * (len(data) / len(data.starts))
            stakes.index_add_(0, data.openings, at_starts * share)
            if posterior.signed_succession is not None:
                ahead *= posterior.signed[:, :, None]
        correction, start = scores.mean(), start_scores.mean()
        scores = scores.sub_(data.weight, alpha=float(correction))
        start_scores = start_scores - start * data.start_weight
        value += float(correction + start)
        if self.missed is not None:
            guesswork = math.hypot(guesswork, roughness(data, self.missed, weights))
        found = Headline(value, scores, start_scores, stakes, importance, weights, guesswork, cost, ahead)
        return replace(found, stranded=self.stranded / max(self.steps, 1e-300))
