"""The Bellman residual R − τ · cost + carry · V(S') − Q(S, u, A), where a next state may be unseen.

With m = E[V(S') | s, u, a, it goes on], C = 1 where S' was seen and c the chance of that, V(S') gives way to

    m + (C / c) (V(S') − m),

which has the same mean if either m or c is right (Robins, Rotnitzky and Zhao 1994).
"""

from dataclasses import dataclass, replace

from torch import Tensor

from torchope.estimators.objective import Objective
from torchope.estimators.values.learner import ValueLearner, Values
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior


@dataclass(frozen=True, eq=False)
class Stage:
    """One Bellman equation, with its solution."""

    target: Tensor
    values: Values
    later: Tensor  # V at every node, after the step
    charge: Tensor  # τ · cost, for a row that goes on and for one that ends
    carry: Tensor  # likewise

    @classmethod
    def stationary(cls, learner: ValueLearner, target: Tensor, objective: Objective) -> "Stage":
        values = learner.solve(target, objective)
        cost, carry = objective.cost_and_carry(values.state_values)
        return cls(target, values, values.state_values, values.value * cost, carry)

    def as_logged(self) -> "Stage":
        """With no row standing in for another that was lost."""
        return replace(self, values=replace(self.values, next_values=None))


def bellman_residuals(
    data: Transitions, posterior: Posterior, stage: Stage, rows: slice = slice(None), signed: bool = False
) -> Tensor:
    """[rows, K], and meaningless where the outcome was not seen."""
    values, ended = stage.values, data.terminal[rows, None].long()
    worth = posterior.carry(stage.later.view(len(data.states), -1)[data.next_state[rows]], rows, signed)
    if values.next_values is not None:
        worth = values.next_values[rows] + data.move_weight[rows, None] * (worth - values.next_values[rows])
    return data.reward[rows, None] - stage.charge[ended] + stage.carry[ended] * worth - values.q_logged[rows]
