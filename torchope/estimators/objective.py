"""The objectives without a horizon, as one equation.

A row carries on with probability `carry`, and otherwise restarts at a logged start. The value τ and the
relative values V, with E[V(S₀)] = 0, make the mean of

    R + carry · V(S') − V(S) − τ · cost

zero at every state under the target. For the average reward each step costs 1, as it does for a `window`,
which restarts as a discounted sum does. For a return, only a restart costs, so τ is the reward collected
between restarts. Where the confounder lasts, the state is (s, u).
"""

import math
from dataclasses import dataclass

from torch import Tensor

# Restarting this rarely changes no figure, but weighs parts that never meet by their starts.
ALMOST_ONE = 1 - 1e-8


@dataclass(frozen=True)
class Objective:
    name: str
    gamma: float

    @property
    def discount(self) -> float:
        return self.gamma if self.name in ("discounted", "window") else 1.0

    @property
    def per_step(self) -> bool:
        return self.name in ("average", "window")

    @property
    def steps(self) -> float:
        """The most rewards that a value sums."""
        if self.per_step:
            return 1.0
        return 1 / (1 - self.discount) if self.discount < 1 else math.inf

    def carry(self, alive: Tensor) -> Tensor:
        """Linear in `alive`, which is 0 at an ending and otherwise 1."""
        return min(self.discount, ALMOST_ONE) * alive

    def cost(self, alive: Tensor, one: Tensor | float = 1.0) -> Tensor:
        """Linear in `alive` and `one` together, so it also serves for their regressions."""
        return one - (0 * alive if self.per_step else self.carry(alive))

    def cost_and_carry(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Each is for a row that goes on, and for one that ends."""
        alive = like.new_tensor([1, 0])
        return self.cost(alive), self.carry(alive)
