"""The headline estimate: a model's value, corrected with the weights d(S) π_e / π_b.

With Y = R + carry · w(S') − τ · cost, each row scores

    d(S) [ Σ_u p(u) Σ_a π_e Q(S, u, a) − w(S)  +  Σ_u q(u) π_e / π_b (Y − Q(S, u, A)) ]

and the estimate is τ plus the mean score over the mean weighted cost. It is right if the values (w, Q) or the
weights (d, π_b) are, so errors in either count only to second order. Errors in q count in full: the score is
linear in q, with coefficients that are kept as its `stakes`.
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
    shift: float = 0.0  # the part of the value that corrects q

    def including(self, influence: Tensor) -> "Headline":
        """With each row's influence through the fitted q, whose mean cancels q's error to first order."""
        shift = float(influence.mean())
        return replace(self, value=self.value + shift, scores=self.scores + influence - shift, shift=shift)


def capped_ratios(data: Transitions, posterior: Posterior, target: Tensor) -> Tensor:
    """π_e / π_b at every level, [n, K]. The cap grows with the rows, and Q speaks for what it cuts."""
    return level_ratios(data, posterior.behaviour, target).clamp_(max=max(10, len(data) ** 0.5 / 2))


def headline(
    data: Transitions,
    posterior: Posterior,
    ratios: Tensor,
    ratio: Tensor,
    values: Values,
    objective: Objective,
) -> Headline:
    """`ratios` is `capped_ratios`, and `ratio` is d at every state."""
    here, alive = ratio[data.state], (~data.terminal).double()
    importance = expectation(posterior.full, ratios)
    weights = here * importance
    scale = float(weights.mean())
    here, weights = (here / scale, weights / scale) if scale > 0 else (here, weights)
    # Where the target takes no logged action, or reaches no ending, the logs' own cost has to serve.
    logged = float(objective.cost(alive).mean())
    cost = max(float(weights @ objective.cost(alive)) / len(data), 1e-3 * logged) if scale > 0 else logged
    restarts = float(weights @ (1 - objective.carry(alive))) / len(data)

    presence = torch.bincount(data.state, here, minlength=len(ratio)) / len(data)
    # The prior is the mean of q, so each row has a stake in it.
    by_level = presence @ (values.expected - values.relative[:, None])
    gap = values.expected @ posterior.prior - values.relative
    stakes, scores = torch.empty_like(ratios), torch.empty_like(here)
    for part in chunks(len(data)):
        rows = data.take(part)
        outcome = rows.reward + objective.carry(alive[part]) * values.relative[rows.next_state]
        outcome -= values.value * objective.cost(alive[part])
        misses = here[part, None] * ratios[part] * (outcome[:, None] - values.taken[part])
        stakes[part] = (misses + by_level - by_level @ posterior.prior) / cost
        scores[part] = here[part] * gap[rows.state] / cost + expectation(posterior.signed[part], stakes[part])
    correction = scores.mean()
    start_scores = restarts / cost * values.relative[data.starts]
    return Headline(
        values.value + float(correction),
        scores - correction,
        start_scores,
        stakes,
        importance,
        weights,
        values.guesswork / cost,
        cost,
    )
