"""Fitted Q evaluation with a network (Le, Voloshin and Yue 2019), for several policies at once.

    Q_j(s, u, a) = Σ_b basis_b(u) θ_jb · φ(s, a)  ←  R + γ Σ π_j(a' | S') Q_j(S', u', a')

The policies share the trunk φ, and each has its head θ_j. The first is the logging policy. A last head
learns the reward alone, which teaches the trunk with far less noise than the values do.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchope.base.runtime import Network
from torchope.estimators.values.neural.actions import Options
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior
from torchope.training.networks import own_network

WIDTH = 128
SHARPNESS = 4.0  # of the first layer. With few inputs, the values turn sharply along each
OUTLYING = 4.0  # standard deviations
REWARD_SIZE = 2.0  # of the reward's head, beside the values'
FEW_OPTIONS = 8  # a target's are all tried at each step. Of more, one is drawn


@dataclass(frozen=True, eq=False)
class Goals:
    """The values to learn. They are in units of the rewards' spread, and about 0 for the logging policy."""

    data: Transitions
    posterior: Posterior
    policies: Sequence[Options]
    taken: Tensor  # [n, r]
    paid: Tensor  # [n]
    carry: Tensor  # [n]
    mass: Tensor  # [n, K]
    shares: Tensor  # [m, K]: of each level in its node
    unit: float
    span: float  # of what is paid

    @classmethod
    def of(
        cls,
        data: Transitions,
        posterior: Posterior,
        policies: Sequence[Options],
        taken: Tensor,
        shares: Tensor,
        discount: float,
    ) -> "Goals":
        carry = discount * ~data.terminal
        paid = data.reward - data.mean(data.reward) / data.mean(1 - carry.double()) * (1 - carry)
        unit = float(paid.std()) or 1.0
        # A signed posterior would leave the loss with no floor.
        mass = posterior.full.clamp_min(0) * (posterior.mass(data) * data.move_weight)[:, None]
        paid = (paid / unit).float()
        span = float(paid.max() - paid.min())
        return cls(
            data, posterior, policies, taken, paid, carry.float(), mass.float(), shares.float(), unit, span
        )

    @torch.no_grad()
    def at(self, network: "ValueNetwork", rows: Tensor, luck: Tensor) -> Tensor:
        """What each row says that its Q should be, [n, J, M]. `luck` is uniform, and draws an option."""
        there = self.data.next_state[rows]
        tried = [_tried(policy, there, luck) for policy in self.policies]
        if all(len(policy.inputs) == 1 and policy.inputs.shape[1] <= FEW_OPTIONS for policy in self.policies):
            parts = [network(network.inputs(there, tried[0][0]))] * len(tried)
        else:
            inputs = [inputs for inputs, _ in tried]
            q = network(network.inputs(there, torch.cat(inputs, 1)))
            parts = list(q.split([part.shape[1] for part in inputs], 1))
        pairs = enumerate(zip(parts, tried, strict=True))
        worth = torch.stack([(q[:, :, head] * chances.mT).sum(1) for head, (q, (_, chances)) in pairs], 2)
        # A far state's value can feed on its own extrapolation, so none may lie far beyond the others'.
        spread, centre = torch.std_mean(worth, 0, correction=0)
        reach = OUTLYING * spread + self.span
        worth = worth.clamp(centre - reach, centre + reach)
        later = self.posterior.carry(self.posterior.by_node(self.shares[there, :, None] * worth), rows)
        return self.paid[rows, None, None] + self.carry[rows, None, None] * later.mT

    def lesson(self, network: "ValueNetwork", rows: Tensor, luck: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rows' inputs, their goals and their mass."""
        inputs = network.inputs(self.data.state[rows], self.taken[rows, None])
        goals = self.at(network, rows, luck)
        paid = REWARD_SIZE * self.paid[rows, None, None].expand_as(goals[:, :1])
        return inputs, torch.cat([goals, paid], 1), self.mass[rows]


def squared_errors(q: Tensor, goals: Tensor, mass: Tensor) -> Tensor:
    """Of each row of a `lesson`: the sum over its levels, and the mean over the heads."""
    return ((q[:, 0] - goals).square().mean(1) * mass).sum(1)


def _tried(policy: Options, state: Tensor, luck: Tensor) -> tuple[Tensor, Tensor]:
    """The inputs of some options, [n, D, r], and chances under which their mean is the policy's."""
    inputs, chances = policy.at(state), policy.chances[state].float()
    if inputs.shape[1] <= (FEW_OPTIONS if len(policy.inputs) == 1 else 1):
        return inputs, chances
    usual = chances.mean(1)
    drawn = (usual.cumsum(1)[:, :-1] < luck[:, None]).sum(1)
    rows = torch.arange(len(state), device=state.device)
    ratio = chances[rows, :, drawn] / usual[rows, drawn, None].clamp_min(1e-12)
    return inputs[rows, drawn, None], ratio[..., None]


class ValueNetwork(nn.Module):
    points: Tensor
    scale: Tensor
    basis: Tensor
    trunk: nn.Module

    def __init__(self, points: Tensor, scale: Tensor, goals: Goals, own: Network | None = None) -> None:
        super().__init__()
        basis, inputs = goals.posterior.basis, len(scale) + goals.taken.shape[1]
        self.register_buffer("points", points, persistent=False)
        self.register_buffer("scale", scale if own is None else scale**0, persistent=False)
        self.register_buffer("basis", basis.float(), persistent=False)
        self.first: list[nn.Linear] = []  # of our own trunk, which registers it
        if own is None:
            first, size = nn.Linear(inputs, WIDTH), float(scale.square().sum() + goals.taken.var(0).sum())
            nn.init.normal_(first.weight, std=SHARPNESS / max(size, SHARPNESS))
            nn.init.normal_(first.bias, std=SHARPNESS / 1.5 / max(size, SHARPNESS) ** 0.5)
            layers = nn.Sequential(first, nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU())
            self.trunk, width, self.first = layers, WIDTH, [first]
        else:
            self.trunk, width = own_network(own, "values", torch.cat([points[:2], goals.taken[:2]], 1))
        # The levels share most of a head. The constant is its last weight.
        heads = len(goals.policies) + 1
        self.shared = nn.Parameter(torch.randn(heads, 1, width + 1) / (3 * width) ** 0.5)
        self.by_level = nn.Parameter(torch.zeros(heads, basis.shape[1], width + 1))
        self.to(points.device)

    def inputs(self, state: Tensor, actions: Tensor) -> Tensor:
        """From states, [n], and each one's actions, [n, D, r]."""
        points = (self.points.index_select(0, state) * self.scale)[:, None].expand(-1, actions.shape[1], -1)
        return torch.cat([points, actions], 2)

    def last_layer(self, inputs: Tensor) -> Tensor:
        """φ, [n, D, width]."""
        return self.trunk(inputs.flatten(0, 1)).unflatten(0, inputs.shape[:2])

    def forward(self, inputs: Tensor) -> Tensor:
        """Q, [n, D, J, K]."""
        heads = self.heads()
        weights = heads.flatten(0, 1)
        q = nn.functional.linear(self.last_layer(inputs), weights[:, :-1], weights[:, -1])
        return q.unflatten(2, heads.shape[:2])

    def heads(self) -> Tensor:
        """[J, K, width + 1]"""
        return self.basis @ self.by_level + self.shared

    def reliance(self) -> Tensor | float:
        """The sizes of the state's weights, summed. As a lasso it shuts out columns that do not matter."""
        weights = (first.weight[:, : len(self.scale)] for first in self.first)
        return sum(((weight.square().sum(0) + 1e-8).sqrt().sum() for weight in weights), 0.0)
