"""The confounder's posterior: its marginals φ and q, and the operator that carries it a step.

That operator averages a function of the next level over the smoothed transitions ξ(u' | u). A confounder that
is drawn afresh carries nothing, so its operator is the identity on functions of the state alone.

With the behaviour policy π_b, β = Σ_u φ(u) π_e(A | S, u) / π_b(A | S, u) is the paper's ratio; with q
for φ it is ρ, which also holds for the reward.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.features.grouping import chunks, total
from torchope.features.transitions import Transitions

IMAGINED_ROWS = 0.05
OTHER_ACTIONS = 0.05  # what any row of a group counts for, as a target may match too few to fit a model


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
    exact: bool = False  # logged propensities may weigh the rows with no model. Up to format 2 they did not
    within: Tensor | None = None  # [n]: one target's ratio among the actions of a catalogue's group

    @property
    def graded(self) -> bool:
        return self.basis.shape[1] < len(self.prior)

    @property
    def carried_levels(self) -> int:
        """M: how many levels d and V tell apart. They are functions of the node s · M + u."""
        return 1 if self.succession is None else len(self.prior)

    memory = carried_levels

    @property
    def carried_basis(self) -> Tensor:
        """[K, C]: the functions of U that d and V read."""
        return torch.ones_like(self.basis[:, :1]) if self.succession is None else self.basis

    @property
    def propensities_logged(self) -> bool:
        """Then `tilt` is the stabilised weight, and there is one level."""
        return self.tilt is not None

    def carry(self, later: Tensor, rows: Tensor | slice = slice(None), signed: bool = False) -> Tensor:
        """From a function of each row's next node to its mean from each level. Both are [rows, M, …]."""
        transitions = (
            self.signed_succession if signed and self.signed_succession is not None else self.succession
        )
        if transitions is None:
            return later
        return (transitions[rows].to(later) @ later.reshape(*later.shape[:2], -1)).view_as(later)

    def level_shares(self, data: Transitions) -> Tensor:
        """Each level's share of a node, [m or 1, K], by counts that lean a little on the prior."""
        if self.succession is not None:
            return torch.ones_like(self.prior)[None]
        if not self.follows_state:
            return self.prior[None]
        counts = total(self.full * self.mass(data)[:, None], data.state, len(data.states))
        counts += IMAGINED_ROWS * (usual := counts.sum(0) + 1e-200) / usual.sum()
        return counts / counts.sum(1, keepdim=True)

    def by_node(self, by_level: Tensor) -> Tensor:
        """From [m, K] to sums over the levels of each node, [m, M]."""
        return by_level.sum(1, keepdim=True) if self.succession is None else by_level

    def level_chances(self, rows: Tensor | slice) -> Tensor:
        """Unbiased for p(u | s) at each of some rows' states, [rows, K]."""
        return self.full[rows] if self.follows_state else self.prior.expand_as(self.full[rows])

    def start_shares(self, data: Transitions) -> Tensor:
        """The distribution of the first node, [m, M]."""
        return total(self.at_starts(data), data.starts, len(data.states)) / len(data.starts)

    def action_ratios(self, data: Transitions, target: Tensor) -> Tensor:
        """π_e / π_b of each row's action at every level, [n, K]."""
        if self.propensity is None:
            return level_ratios(data, self.behaviour, target)
        return target[data.state, :, data.action] / self.propensity.clamp_min(1e-300)

    def mass(self, data: Transitions) -> Tensor:
        """What each row counts for in a model of the outcomes, [n]."""
        weight = data.weight * data.outcome_weight if data.follow_up else data.weight
        if self.within is not None:
            return weight * (self.within * (1 if self.tilt is None else self.tilt) + OTHER_ACTIONS)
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
