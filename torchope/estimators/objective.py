"""The objectives without a horizon, as one equation.

A row carries on with probability `carry`, and otherwise restarts at a logged start. The value τ and the
relative values w, with E[w(S₀)] = 0, make the mean of

    R + carry · w(S') − w(S) − τ · cost

zero at every state under the target. For the average reward each step costs 1, as it does for a `window`,
which restarts as a discounted sum does. For a return, only a restart costs, so τ is the reward collected
between restarts. Where the confounder lasts, the state is (s, u).
"""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torchope.base.errors import TorchopeError

# Restarting this rarely changes no figure, but weighs parts that never meet by their starts.
ALMOST_ONE = 1 - 1e-8


@dataclass(frozen=True)
class Objective:
    name: str
    gamma: float

    def __post_init__(self) -> None:
        if self.name == "horizon":
            raise TorchopeError(
                "This needs values that are the same at every step, which objective=horizon lacks. Use "
                "objective=episode or objective=discounted."
            )

    @property
    def discount(self) -> float:
        return self.gamma if self.name in ("discounted", "window") else 1.0

    @property
    def steps(self) -> float:
        """The most rewards that a value sums."""
        if self.name in ("average", "window"):
            return 1.0
        return 1 / (1 - self.discount) if self.discount < 1 else math.inf

    def carry(self, alive: Tensor) -> Tensor:
        """Linear in `alive`, which is 0 at an ending and otherwise 1."""
        return min(self.discount, ALMOST_ONE) * alive

    def cost(self, alive: Tensor, one: Tensor | float = 1.0) -> Tensor:
        """Linear in `alive` and `one` together, so it also serves for their regressions."""
        return one - (0 * alive if self.name in ("average", "window") else self.carry(alive))

    def cost_and_carry(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Each is for a row that goes on, and for one that ends."""
        alive = like.new_tensor([1, 0])
        return self.cost(alive), self.carry(alive)


@dataclass(frozen=True, eq=False)
class Values:
    """A model's solution of the equation. Q(s, u, a) is its mean of R + carry · w(S') − τ · cost."""

    value: float  # τ
    relative: Tensor  # [m · M]: w at every node
    expected: Tensor  # [m, K]: Σ_a π_e(a | s, u) Q(s, u, a)
    taken: Tensor  # [n, K]: Q at each row's state and action
    visits: Tensor | None = None  # [m]: the share of steps at each state, if the model can tell
    guesswork: float = 0.0  # the standard error of a mean step that comes of cells with no rows
    # [m, A, K], or [m, A, B] in the posterior's basis: Q of every action, but for a term that they all share.
    choices: Tensor | None = None
    onward: Tensor | None = None  # [n, K]: the mean of w(S') if the row goes on, where some S' are unseen

    effective_rows: float = (
        math.inf
    )  # what the rows are worth, under the weights that a regression gives them

    def summary(self) -> "Values":
        """Without the large parts."""
        return replace(self, taken=self.taken[:0].clone(), choices=None, onward=None)
