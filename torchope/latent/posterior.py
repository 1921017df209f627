"""The posteriors φ and q, the behaviour policy π_b, and the importance ratios that follow from them.

β = Σ_u φ(u) π_e(A | S, u) / π_b(A | S, u) is the paper's ratio; with q for φ it is ρ, which also
holds for the reward.
"""

from dataclasses import dataclass

from torch import Tensor

from torchope.features.grouping import chunks
from torchope.features.transitions import Transitions


@dataclass(frozen=True, eq=False)
class Posterior:
    """Over K levels of the confounder, or K quadrature nodes of a continuous one. All float64."""

    prior: Tensor  # [K]
    behaviour: Tensor  # [m, K, A]: π_b at every state
    blind: Tensor  # [n, K]: φ, which does not see the reward
    full: Tensor  # [n, K]: q, which sees the whole row
    signed: Tensor  # [n, K]: unbiased for the one-hot U, perhaps negative; q itself unless cells are sparse
    basis: Tensor  # [K, B]: the functions of U that models may use: the identity, or low-order polynomials
    follows_state: bool = False  # the chance of a level may differ between states
    succession: Tensor | None = None  # [n, K, K]: ξ(u' | u), if the next level depends on this step
    signed_succession: Tensor | None = None  # what goes with `signed`, if that is not q
    propensity: Tensor | None = None  # [n, K]: π_b of each row's action, if it reads more than S and U
    # [n]: π_b(A | S) over a logged propensity. Rows so weighted show actions free of all that the logger saw.
    tilt: Tensor | None = None
    # q reads the next state too, and is only a little blurred. Then d rests on it, as `signed` is too noisy.
    follows_moves: bool = False

    @property
    def graded(self) -> bool:
        return self.basis.shape[1] < len(self.prior)

    @property
    def memory(self) -> int:
        """M: how many levels d and V tell apart. They are functions of the node s · M + u."""
        return 1 if self.succession is None else len(self.prior)

    def mass(self, data: Transitions) -> Tensor:
        """What each row counts for in a model of the outcomes, [n]."""
        weight = data.weight * data.outcome_weight if data.follow_up else data.weight
        return weight if self.tilt is None else weight * self.tilt

    def at_starts(self, data: Transitions, signed: bool = False) -> Tensor:
        """The belief in each trajectory's first level, times its weight, [trajectories, M]."""
        if self.succession is None:
            return data.start_weight[:, None]
        belief = (self.signed if signed else self.full)[data.openings] * data.start_weight[:, None]
        return belief / belief.sum(1).mean()


def level_ratios(data: Transitions, behaviour: Tensor, target: Tensor) -> Tensor:
    """π_e / π_b of each row's action at every level, [n, K]. `target` is [m, K, A], or [m, 1, A]."""
    by_cell = (target / behaviour).where(behaviour > 0, 0.0).mT.flatten(0, 1)
    return by_cell.index_select(0, data.state * data.actions + data.action)


def expectation(belief: Tensor, values: Tensor) -> Tensor:
    """Σ_u belief · values for each row, in pieces, so that no product of the full size is held."""
    ones = belief.new_ones(belief.shape[1])
    found = belief.new_empty(len(belief))
    for part in chunks(len(belief)):
        found[part] = (belief[part] * values[part]) @ ones
    return found


def importance(data: Transitions, belief: Tensor, behaviour: Tensor, target: Tensor) -> Tensor:
    """β for each row if `belief` is φ, and ρ if it is q."""
    return expectation(belief, level_ratios(data, behaviour, target))
