"""The policy with the highest estimated value, less a charge for each departure from an anchor.

Moving probability from the anchor's action a to b is charged `caution` standard errors of Q(b) − Q(a). The
doses of a state move all together, since each is too like its neighbours for a move to pay alone. Each round
aims at the moves that pay by the present slopes, and goes as far towards them as the value bears out. With a
confounder that is drawn afresh, the whole step is policy iteration.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

ROUNDS, STEPS = 25, (1.0, 0.5, 0.25, 0.1, 0.03)
BORNE_OUT = 0.25  # the share of what the slopes promise that a step must earn
SETTLED = 1e-3  # of the gain so far


@dataclass(frozen=True, eq=False)
class Slopes:
    visits: Tensor  # [m]: the policy's share of steps, over its mean cost
    advantages: Tensor  # [models, m, A]: under the fitted model, and then under each of its rivals


@dataclass(frozen=True, eq=False)
class Charges:
    anchor: Tensor  # [m, A]
    errors: Tensor  # [m, A]: of the advantages
    open: Tensor  # [m, A] bool: probability may be moved to this action
    caution: float
    together: bool = False  # a state's probability moves as one, and `errors` are of the gains from that

    def moves(self, advantages: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Each part of the anchor, the gain from each action in its place, and the charge, all [m, A]."""
        size = self.anchor.shape[1]
        for kept in torch.ones(1, size) if self.together else torch.eye(size):
            part, errors = self.anchor * kept.to(self.anchor), self.errors
            share = part / part.sum(1, keepdim=True).clamp_min(1e-300)
            if not self.together:
                errors = errors.hypot(errors[:, kept.bool()])
            gains = advantages - (advantages * share).sum(2, keepdim=True)
            charge = self.caution * errors + min(self.caution, 1.0) * (gains[0] - gains.amin(0))
            yield part, gains[0], charge.masked_fill(~self.open, torch.inf).masked_fill(share == 1, 0)

    def aim(self, advantages: Tensor) -> tuple[Tensor, Tensor]:
        """The policy that makes every move that pays, and its charge at each state."""
        policy, charged = torch.zeros_like(self.anchor), self.anchor.new_zeros(len(self.anchor))
        # Actions that differ by rounding alone are no reason to move.
        least = 1e-9 * advantages[0].abs().max()
        for part, gain, charge in self.moves(advantages):
            net, best = (gain - charge).max(1, keepdim=True)
            pays = net > least
            mass = part.sum(1, keepdim=True) * pays
            policy.add_(part * ~pays).scatter_add_(1, best, mass)
            charged += (mass * charge.gather(1, best).where(pays, 0))[:, 0]
        return policy, charged

    def scores(self, advantages: Tensor) -> Tensor:
        """The gain, less the charge, from always taking each action, [m, A]."""
        found, usual = torch.zeros_like(self.anchor), (advantages[0].amax(1) - advantages[0].amin(1)).median()
        for part, gain, charge in self.moves(advantages):
            # Charges have no limit where the logs are thin, and would outweigh all that is known elsewhere.
            found += part.sum(1, keepdim=True) * (gain - charge).maximum(gain.clamp_max(0) - usual)
        return found


def search(
    value: Callable[[Tensor], float], slopes: Callable[[Tensor], Slopes], charges: Charges
) -> tuple[Tensor, Slopes]:
    """The policy, [m, A], and its slopes."""
    policy, charged, gained = charges.anchor, charges.anchor.new_zeros(len(charges.anchor)), 0.0
    worth, here = value(policy), slopes(policy)
    for _ in range(ROUNDS):
        aim, charge = charges.aim(here.advantages)
        fee = float(here.visits @ (charge - charged))
        promise = float(here.visits @ ((aim - policy) * here.advantages[0]).sum(1)) - fee
        if not promise > SETTLED * gained:
            break
        for step in STEPS:
            tried = policy.lerp(aim, step)
            if (earned := (reached := value(tried)) - worth - step * fee) >= BORNE_OUT * step * promise:
                break
        else:
            break
        policy, charged, worth, gained = tried, charged.lerp(charge, step), reached, gained + earned
        here = slopes(policy)
    return policy, here


def restricted(free: Tensor, *policies: Tensor) -> Tensor:
    """The first policy on the `free` actions alone, or the next where it takes none, or else evenly."""
    found = free.double()
    for policy in reversed(policies):
        found = (policy * free).where((policy * free).any(1, keepdim=True), found)
    return policies[0].where(free.all(1, keepdim=True), found / found.sum(1, keepdim=True))
