"""The headline estimate: a model's value, corrected with the weights d π_e / π_b.

With Y = R + carry · w(S') − τ · cost, each row scores

    Σ_u q(u) d(S) [ Σ_a π_e Q(S, u, a) − w(S)  +  π_e / π_b (Y − Q(S, u, A)) ]

and the estimate is τ plus the mean score over the mean weighted cost. It is right if the values (w, Q) or the
weights (d, π_b) are, so errors in either count only to second order. Errors in q count in full: the score is
linear in q, with coefficients that are kept as its `stakes`.

Where the confounder lasts, d and w read u too, and w(S', u') is averaged over ξ(u' | u). Where it has the
same chances in every state, the first term takes those in place of q.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchope.estimators.objective import Objective, Values
from torchope.features.grouping import chunks
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior, expectation, level_ratios


@dataclass(frozen=True, eq=False)
class Headline:
    value: float
    scores: Tensor  # [n]: each row's influence on the value
    start_scores: Tensor  # [trajectories]: each start's influence
    stakes: Tensor  # [n, K]: how a row's score changes with its belief in each level
    importance: Tensor  # [n]: ρ
    weights: Tensor  # [n]: d ρ, with mean 1
    guesswork: float  # a standard error that the scores cannot show
    cost: float  # the target's mean cost a step
    # The score holds Σ q(u) lever(u) ξ(u' | u) worth(u'), with these two [n, K], if the confounder lasts.
    ahead: tuple[Tensor, Tensor] | None = None
    shift: float = 0.0  # the part of the value that corrects q

    def including(self, influence: Tensor) -> "Headline":
        """With each row's influence through the fitted q, whose mean cancels q's error to first order."""
        shift = float(influence.mean())
        return replace(
            self, value=self.value + shift, scores=self.scores + influence - shift, shift=shift, ahead=None
        )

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
    return ratios.clamp_(max=max(10, len(data) ** 0.5 / 2))


def headline(
    data: Transitions,
    posterior: Posterior,
    ratios: Tensor,
    ratio: Tensor,
    values: Values,
    objective: Objective,
) -> Headline:
    """`ratios` is `capped_ratios`, and `ratio` is d at every node."""
    relative = values.relative.view(len(data.states), -1)
    here, alive = ratio.view_as(relative)[data.state], (~data.terminal).double()
    importance = expectation(posterior.full, ratios)
    weights = here[:, 0] * importance if posterior.memory == 1 else expectation(posterior.full, here * ratios)
    scale = float(weights.mean())
    here, weights = (here / scale, weights / scale) if scale > 0 else (here, weights)
    # Where the target takes no logged action, or reaches no ending, the logs' own cost has to serve.
    logged = float(objective.cost(alive).mean())
    cost = max(float(weights @ objective.cost(alive)) / len(data), 1e-3 * logged) if scale > 0 else logged
    restarts = float(weights @ (1 - objective.carry(alive))) / len(data)

    gap = values.expected - relative
    by_level = torch.zeros_like(posterior.prior)
    if not posterior.follows_state:
        # The prior is the mean of q, so each row has a stake in it.
        by_level = torch.bincount(data.state, here[:, 0], minlength=len(gap)) @ gap / len(data)
        by_level, gap = by_level - by_level @ posterior.prior, gap @ posterior.prior[:, None]
    succession = posterior.succession if posterior.signed_succession is None else posterior.signed_succession
    stakes, scores = torch.empty_like(ratios), torch.empty_like(weights)
    for part in chunks(len(data)):
        rows = data.take(part)
        worth = relative[rows.next_state]
        worth = worth if succession is None else (succession[part] @ worth[:, :, None])[..., 0]
        paid = rows.reward - values.value * objective.cost(alive[part])
        misses = paid[:, None] + objective.carry(alive[part, None]) * worth - values.taken[part]
        stakes[part] = (here[part] * (gap[rows.state] + ratios[part] * misses) + by_level) / cost
        scores[part] = expectation(posterior.signed[part], stakes[part])
    at_starts, ahead = restarts / cost * relative[data.starts], None
    start_scores = (posterior.at_starts(data, signed=True) * at_starts).sum(1)
    correction = scores.mean()
    if succession is not None:
        stakes.index_add_(0, data.openings, at_starts * (len(data) / len(data.starts)))
        lever = here * ratios * objective.carry(alive[:, None]) / cost
        signed = posterior.signed_succession is not None
        ahead = lever * posterior.signed if signed else lever, relative[data.next_state]
    value = values.value + float(correction + start_scores.mean())
    return Headline(
        value,
        scores - correction,
        start_scores,
        stakes,
        importance,
        weights,
        values.guesswork / cost,
        cost,
        ahead,
    )
