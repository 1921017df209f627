"""Where the confounder lasts, (S, U) is the Markov chain, and d is a function of the node s · K + u.

Both ratio paths see the logs with one pair of levels drawn from ξ for each row. That noise reaches the
estimate only to second order. The levels' shares, which the moments fix most slowly, are then solved for.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchope.features.grouping import chunks, total
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior, expectation


@dataclass(frozen=True, eq=False)
class Nodes:
    """Without a lasting confounder, these are the states."""

    posterior: Posterior
    data: Transitions
    walk: Transitions  # the same rows, with nodes for states
    features: Representation  # of nodes

    @classmethod
    def of(cls, data: Transitions, posterior: Posterior, features: Representation, seed: int) -> "Nodes":
        if posterior.succession is None:
            return cls(posterior, data, data, features)
        generator, levels = torch.Generator().manual_seed(seed), posterior.memory
        level = _drawn(posterior.full, generator)
        following = _drawn(
            posterior.succession[torch.arange(len(data), device=level.device), level], generator
        )
        first = _drawn(posterior.at_starts(data), generator)
        walk = replace(
            data,
            state=data.state * levels + level,
            next_state=data.next_state * levels + following,
            starts=data.starts * levels + first,
        )
        codes = posterior.basis[:, 1:2] if posterior.graded else posterior.basis - 1 / levels
        return cls(posterior, data, walk, features.with_levels(codes.float(), level))

    def without(self, rows: Tensor) -> "Nodes":
        """With no weight on the rows that a mask marks."""
        return replace(self, data=self.data.without(rows), walk=self.walk.without(rows))

    def importance(self, ratios: Tensor) -> Tensor:
        """ρ for each row of the walk, from π_e / π_b at every level."""
        if self.posterior.memory == 1:
            return expectation(
                self.posterior.full if self.posterior.follows_moves else self.posterior.signed, ratios
            )
        level = self.walk.state[:, None] % self.posterior.memory
        return ratios.gather(1, level)[:, 0] * self.posterior.full.sum(1)

    def levelled(self, ratio: Tensor, ratios: Tensor, carry: float) -> Tensor:
        """d, scaled so that as much flow enters each level as leaves it. `carry` is that before an ending."""
        posterior, data = self.posterior, self.data
        if posterior.succession is None:
            return ratio
        ratio = ratio.view(len(data.states), -1)
        mass, steps = ratio.new_zeros(posterior.memory), ratio.new_zeros(posterior.memory, posterior.memory)
        weight = data.complete_weight
        for part in chunks(len(data)):
            leaving = posterior.full[part] * ratio[data.state[part]] * ratios[part] * weight[part, None]
            mass += leaving.sum(0)
            steps += carry * torch.einsum(
                "nu,nuv->uv", leaving * ~data.terminal[part, None], posterior.succession[part]
            )
        mass = mass.clamp_min(1e-200)
        system = torch.eye(len(mass)).to(mass) - steps / mass[:, None]
        shares = torch.linalg.solve(system.T, posterior.at_starts(data).mean(0)).clamp_min(0)
        return (ratio * (len(data) * shares / shares.sum() / mass).where(mass > 1e-6, 1.0)).flatten()

    def at_states(self, ratio: Tensor) -> Tensor:
        """d averaged over the levels that the logs show at each state."""
        if self.posterior.memory == 1:
            return ratio
        size = len(self.data.states)
        shares = (
            total(self.posterior.full * self.data.weight[:, None], self.data.state, size)
            + 1e-9 * self.posterior.prior
        )
        return (shares * ratio.view(size, -1)).sum(1) / shares.sum(1)


def _drawn(chances: Tensor, generator: torch.Generator) -> Tensor:
    uniform = torch.rand(len(chances), 1, generator=generator, dtype=chances.dtype).to(chances)
    drawn = torch.empty_like(uniform[:, 0], dtype=torch.long)
    for part in chunks(len(chances)):
        sums = chances[part].cumsum(1)
        drawn[part] = (sums < uniform[part] * sums[:, -1:]).sum(1)
    return drawn
