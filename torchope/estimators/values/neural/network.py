"""A network that learns action values by temporal differences, for the sake of its last layer.

It knows no target. For the reward and for the ending, it learns a step's mean, and the discounted sum under
three policies: the logging policy, and that tilted towards worse and towards better actions. A last layer in
which all of those are linear serves for other policies' values too.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchope.features.encoding import soften, standardised
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior

WIDTH, LAST_WIDTH = 64, 48
DISCOUNTS, TILTS = (0.0, 0.9, 0.8, 0.97), (0.0, 0.0, -1.0, 1.0)
LOGGING = 1  # the place among those of the logging policy's sum
SLIGHT = 0.05  # a difference between actions' values, below which the tilt fades

# From states, [n], to the weight of each term of the action in each value, [n, K, r, J].
Learner = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Goals:
    """The J values to learn, each scaled to about the size of one step's reward."""

    data: Transitions
    posterior: Posterior
    paid: Tensor  # [n, J / 4]: the reward, and the ending if it varies
    mass: Tensor  # [n]
    spread: Tensor  # [r]: of each term of the action, a priori
    by_action: Tensor  # [A, r]: the terms of each action
    discount: Tensor  # [J]
    tilt: Tensor  # [J]

    @classmethod
    def of(cls, data: Transitions, posterior: Posterior) -> "Goals":
        paid = soften(standardised(torch.stack([data.reward, data.terminal.double()], 1))).float()
        paid, spread = paid[:, : 1 + bool(paid[:, 1].any())], data.action_spread.float()
        by_action = data.terms_by_action.float() * spread
        kinds = (paid.new_tensor(kind).repeat(paid.shape[1]) for kind in (DISCOUNTS, TILTS))
        return cls(data, posterior, paid, posterior.mass(data) * data.move_weight, spread, by_action, *kinds)

    @torch.no_grad()
    def at(self, learner: Learner, rows: Tensor) -> Tensor:
        """What each row says that its Q should be, [n, M, J]."""
        data, posterior = self.data, self.posterior
        there = data.next_state[rows]
        q = torch.einsum("ar,nkrj->nkaj", self.by_action, learner(there))
        usual = posterior.behaviour[there].float()[..., None]
        lead = q - (usual * q).sum(2, keepdim=True)
        size = ((usual * lead.square()).sum(2, keepdim=True) + SLIGHT**2).sqrt()
        chances = usual * (self.tilt / size * lead).clamp(-3, 3).exp()
        worth = (chances * q).sum(2) / chances.sum(2).clamp_min(1e-12)
        later = posterior.carry(posterior.at_nodes(worth), rows) * ~data.terminal[rows, None, None]
        paid = self.paid[rows].repeat_interleave(len(DISCOUNTS), 1)[:, None]
        return (1 - self.discount**2).sqrt() * paid + self.discount * later

    def misses(self, learner: Learner, rows: Tensor, goals: Tensor) -> Tensor:
        """Each row's weighted squared error, [n]."""
        terms = self.data.action_terms[rows].float() * self.spread
        taken = (learner(self.data.state[rows]) * terms[:, None, :, None]).sum(2)
        # A signed posterior would leave the loss with no floor.
        marginals = self.posterior.full[rows].clamp_min(0) * self.mass[rows, None]
        return (marginals.float() * (taken - goals).square().mean(2)).sum(1)


class ValueNetwork(nn.Module):
    """Each Q is linear in `last_layer`, with weights for each term of the action and each function of U."""

    points: Tensor
    scale: Tensor
    basis: Tensor

    def __init__(self, points: Tensor, scale: Tensor, goals: Goals) -> None:
        super().__init__()
        basis, values = goals.posterior.basis, len(goals.discount)
        self.register_buffer("points", points, persistent=False)
        self.register_buffer("scale", 2 * scale, persistent=False)
        self.register_buffer("basis", basis.float(), persistent=False)
        self.first, self.second = nn.Linear(len(scale), 2 * WIDTH), nn.Linear(WIDTH, 2 * WIDTH)
        self.last = nn.Linear(WIDTH, LAST_WIDTH)
        self.shared = nn.Linear(LAST_WIDTH, values)
        self.by_term = nn.Linear(LAST_WIDTH, basis.shape[1] * len(goals.spread) * values)
        # The terms whose sum is the constant: the first, or every indicator.
        self.common = len(goals.spread) if goals.data.terms is None else 1
        nn.init.normal_(self.first.weight, std=0.7 * float(scale.square().sum()) ** -0.5)
        for parameter in self.by_term.parameters():
            nn.init.zeros_(parameter)
        self.to(points.device)

    def last_layer(self, state: Tensor) -> Tensor:
        hidden = _gated(self.first(self.points.index_select(0, state) * self.scale))
        return nn.functional.silu(self.last(hidden + _gated(self.second(2 * hidden))))

    def forward(self, state: Tensor) -> Tensor:
        hidden = self.last_layer(state)
        shared, by_term = self.shared(hidden), self.by_term(hidden).view(len(state), self.basis.shape[1], -1)
        weights = torch.einsum("kb,nbw->nkw", self.basis, by_term).unflatten(2, (-1, shared.shape[1]))
        common = torch.arange(weights.shape[2], device=state.device)[:, None] < self.common
        return weights + shared[:, None, None] * common

    def reliance(self) -> Tensor:
        """The size of each coordinate's weights. A lasso on these shuts out the ones that do not matter."""
        return (self.first.weight.square().sum(0) + 1e-8).sqrt()


def _gated(inputs: Tensor) -> Tensor:
    """Products of bounded units follow switches and interactions, and stay flat beyond the logs."""
    signal, gate = inputs.sigmoid().chunk(2, 1)
    return (4 * signal - 2) * gate
