"""What a learner of the values V and Q must do. Any regression makes one, by fitted Q evaluation:

    Q(s, u, a) ← the regression of R − τ · cost + carry · V(S') on (S, U, A),    V = Σ_u p(u | s) Σ_a π_e Q

A horizon takes one such step for each of its steps. The other objectives repeat it until nothing changes
(Ernst, Geurts and Wehenkel 2005). The table and the kernel solve for that fixed point directly.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.estimators.objective import Objective
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior

MOST_ROUNDS, SETTLED = 500, 1e-5
RIDGE = 0.3


@dataclass(frozen=True, eq=False)
class Values:
    """A solution of the Bellman equation. Q(s, u, a) is the mean of R − τ · cost + carry · V(S')."""

    value: float  # τ
    state_values: Tensor  # [m · M]: V at every node
    q_target: Tensor  # [m, K]: Σ_a π_e(a | s, u) Q(s, u, a)
    q_logged: Tensor  # [n, K]: Q at each row's state and action
    # [m, A, K], or [m, A, B] in the posterior's basis: Q of every action, but for a term that they all share.
    q_actions: Tensor | None = None
    next_values: Tensor | None = (
        None  # [n, K]: the mean of V(S') if the row goes on, where some S' are unseen
    )
    visits: Tensor | None = None  # [m]: the share of steps at each state, if the model can tell
    # The model variance, by name: the estimate's loadings on independent errors that no row can show.
    errors: Mapping[str, Tensor] = field(default_factory=dict)
    effective_rows: float = (
        math.inf
    )  # what the rows are worth, under the weights that a regression gives them
    # From d and d ρ at each row and level to what the weights must gain to balance the regression's inputs.
    shortfall: Callable[[Tensor, Tensor], Tensor] | None = None

    def by_level(self, posterior: Posterior, state: Tensor) -> Tensor:
        """`q_actions` at some states, [states, K, A]."""
        assert self.q_actions is not None
        q = self.q_actions[state].mT
        return q if q.shape[1] == len(posterior.prior) else posterior.basis @ q

    def summary(self) -> "Values":
        """Without the large parts."""
        return replace(self, q_logged=self.q_logged[:0].clone(), q_actions=None, next_values=None)


class ValueLearner:
    """Subclass it with `regress`. It is made once for each posterior, and serves every policy."""

    leverage: Tensor | None = None  # [n]: each row's weight in its own fitted value, where that is known

    def __init__(self, data: Transitions, posterior: Posterior) -> None:
        self.data, self.posterior = data, posterior

    @cached_property
    def shares(self) -> Tensor:
        return self.posterior.level_shares(self.data)

    def regress(self, outcome: Tensor, weight: Tensor) -> Tensor:
        """From each row's outcome and weight at each level, [n, K], to the mean in every cell, [m, K, A]."""
        raise TorchopeError(f"{type(self).__name__} must define regress(outcome, weight).")

    @cached_property
    def start(self) -> Tensor:
        """The mean over the starts, as a linear function of V in the form that `earlier` gives."""
        return self.posterior.start_shares(self.data)

    def starting(self, data: Transitions) -> "ValueLearner":
        """For the same rows with other weights on the starts. Nothing is fitted again."""
        other = copy(self)
        other.data = data
        vars(other).pop("start", None)
        return other

    def aimed(self, amounts: Tensor | None, by_action: bool) -> "ValueLearner":
        """For a target with these very doses, [m, draws, parts]. `by_action` asks for `q_actions`."""
        return self

    def solve(self, target: Tensor, objective: Objective) -> Values:
        later, value = torch.zeros_like(self.start), 0.0
        cost, carry = objective.cost_and_carry(later)
        usual_cost = float(self.data.mean(cost[self.data.terminal.long()]))
        for _ in range(MOST_ROUNDS):
            q = self._q(later, value * cost, carry)
            now = self._state_values(target, q)
            # V has a mean of 0 at the starts, and τ takes up the rest. Half steps damp a periodic chain.
            level = float((self.start * now).sum())
            change = now - level - later
            later, value = later + change / 2, value + level / 2 / max(usual_cost, 1e-3)
            if max(float(change.abs().max()), abs(level)) <= SETTLED * float(q.abs().max()):
                break
        return self._values(value, later, later, target, self._q(later, value * cost, carry))

    def earlier(self, later: Tensor, target: Tensor) -> Tensor:
        """V one step before `later`, in a form that is the learner's to choose. Here it is [m, M]."""
        return self._state_values(target, self._before(later, target))

    def at_step(self, now: Tensor, later: Tensor, target: Tensor) -> tuple[Values, Tensor]:
        """The values of one step of a horizon, and the next step's V at every node."""
        return self._values(0.0, now, later, target, self._before(later, target)), later.flatten()

    def handed_on(self, values: Values, target: Tensor, mass: Tensor | None) -> tuple[Values, Tensor | None]:
        """For weights that follow from the step before. The `mass` that it hands on is None at first."""
        return values, None

    def over_steps(self, first: Values, targets: Iterable[Tensor]) -> Values:
        """The first step's values, with what the learner can tell of the visits and errors of all steps."""
        return first

    def _state_values(self, target: Tensor, q: Tensor) -> Tensor:
        return self.posterior.by_node(self.shares * (target * q).sum(2))

    def _before(self, later: Tensor, target: Tensor) -> Tensor:
        return self._q(later, later.new_zeros(2), later.new_tensor([1, 0]))

    def _q(self, later: Tensor, charge: Tensor, carry: Tensor) -> Tensor:
        data, ended = self.data, self.data.terminal[:, None].long()
        outcome = (
            data.reward[:, None] - charge[ended] + carry[ended] * self.posterior.carry(later[data.next_state])
        )
        weight = self.posterior.full * (self.posterior.mass(data) * data.usable_weight)[:, None]
        q = self.regress(outcome.expand_as(weight), weight)
        wanted = (len(data.states), weight.shape[1], data.actions)
        if not isinstance(q, Tensor) or q.shape != wanted or not q.isfinite().all():
            raise TorchopeError(
                f"{type(self).__name__}.regress must give a tensor {list(wanted)} of finite numbers."
            )
        return q.to(weight)

    def _values(self, value: float, now: Tensor, later: Tensor, target: Tensor, q: Tensor) -> Values:
        onward = self._next_values(later) if self.data.follow_up else None
        return Values(value, now.flatten(), (target * q).sum(2), self.at_rows(q), q.mT, onward)

    def _next_values(self, later: Tensor) -> Tensor:
        """With no model of an unseen next state, the nearest guess is that nothing changes."""
        return later[self.data.state]

    def at_rows(self, q: Tensor) -> Tensor:
        """From [m, K, A] to each row's state and action, [n, K]."""
        return q.mT.flatten(0, 1).index_select(0, self.data.state * self.data.actions + self.data.action)


def level_shares(data: Transitions, posterior: Posterior, features: Representation) -> Tensor:
    """p(u | s) in the logs, [m, K]."""
    prior, size = posterior.prior, len(data.states)
    if not posterior.follows_state:
        return prior.expand(size, -1)
    coefficients = features.regress(data.state, posterior.full - prior, data.weight, RIDGE)
    shares = (prior + features.apply(coefficients)).clamp_min(0) + 1e-3 * prior
    return shares / shares.sum(1, keepdim=True)


def node_shares(data: Transitions, posterior: Posterior, features: Representation) -> Tensor:
    """Each level's share of its node, [m, K]. Where the confounder lasts, a node has one level."""
    if posterior.carried_levels > 1:
        return torch.ones_like(posterior.prior).expand(len(data.states), -1)
    return level_shares(data, posterior, features)
