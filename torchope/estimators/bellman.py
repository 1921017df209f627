"""The Bellman residual R − τ · cost + carry · V(S') − Q(S, u, A), where a next state may be unseen.

With m = E[V(S') | s, u, a, it goes on], C = 1 where S' was seen and c the chance of that, V(S') gives way to

    m + (C / c) (V(S') − m),

which has the same mean if either m or c is right (Robins, Rotnitzky and Zhao 1994).
"""

from torch import Tensor

from torchope.estimators.objective import Values
from torchope.features.transitions import Transitions


def bellman_residuals(
    data: Transitions,
    succession: Tensor | None,
    values: Values,
    later: Tensor,
    charge: Tensor,
    carry: Tensor,
    rows: slice = slice(None),
) -> Tensor:
    """[rows, K], and meaningless where the outcome was not seen. `later` is V at every node after the step.

    `charge`, which is τ · cost, and `carry` are for a row that goes on and for one that ends.
    """
    worth, ended = later.view(len(data.states), -1)[data.next_state[rows]], data.terminal[rows, None].long()
    if succession is not None:
        worth = (succession[rows] @ worth[:, :, None])[..., 0]
    if values.onward is not None:
        worth = values.onward[rows] + data.move_weight[rows, None] * (worth - values.onward[rows])
    return data.reward[rows, None] - charge[ended] + carry[ended] * worth - values.taken[rows]
