"""The two players: the ratio d, and the critic h with its multiplier c."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from torchope.base.runtime import Network
from torchope.features.encoding import network_scale
from torchope.features.kernels import PIECE, GaussianFeatures
from torchope.features.representation import Representation
from torchope.ratio.products import bounded, leading
from torchope.training.networks import own_network

WIDTH, PRODUCT_SPEED = 32, 3.0


class StateFunction(nn.Module):
    """The user's network, or one that starts at zero: a table of discrete states, or `Measured`."""

    points: Tensor

    def __init__(self, features: Representation, role: str, network: Network | None = None) -> None:
        super().__init__()
        self.register_buffer("points", features.points, persistent=False)
        self.layers: nn.Module | None = None
        if network is not None:
            self.layers = own_network(network, role, self.points)[0]
        elif isinstance(features, GaussianFeatures):
            self.layers = Measured(features)
        else:
            self.table = nn.Parameter(torch.zeros(features.width))

    def forward(self, state: Tensor) -> Tensor:
        if self.layers is None:
            return self.table.index_select(0, state)
        return self.layers(self.points.index_select(0, state)).view(-1)


class Measured(nn.Module):
    """A small perceptron, plus a quadratic.

    The log ratio of two normal densities is quadratic, and a perceptron finds products of columns slowly.
    """

    scale: Tensor
    leading: Tensor

    def __init__(self, features: GaussianFeatures) -> None:
        super().__init__()
        self.register_buffer("scale", network_scale(features))
        self.register_buffer("leading", leading(features))
        first, last = nn.Linear(len(self.scale), WIDTH), nn.Linear(WIDTH, 1)
        self.perceptron = nn.Sequential(first, nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU(), last)
        self.quadratic = nn.Linear(len(self.leading), len(self.leading))
        nn.init.normal_(first.weight, std=0.7 * float(self.scale.square().sum()) ** -0.5)
        for weight in (*last.parameters(), *self.quadratic.parameters()):
            nn.init.zeros_(weight)

    def forward(self, points: Tensor) -> Tensor:
        terms = bounded(points.index_select(1, self.leading))
        quadratic = (self.quadratic(terms) * terms).sum(1, keepdim=True)
        return self.perceptron(points * self.scale).add(
            quadratic, alpha=PRODUCT_SPEED / terms.shape[1] ** 0.5
        )


class Players(nn.Module):
    def __init__(self, features: Representation, networks: Mapping[str, Network] | None = None) -> None:
        super().__init__()
        self.log_ratio, self.critic = (
            StateFunction(features, role, (networks or {}).get(role)) for role in ("ratio", "critic")
        )
        self.multiplier = nn.Parameter(torch.zeros(()))
        self.states = len(features)

    def ratio(self, state: Tensor) -> Tensor:
        """Exponential where d is small, so that it stays positive, and quadratic where it is large."""
        return (nn.functional.softplus(self.log_ratio(state)) / math.log(2)).square()

    @torch.no_grad()
    def everywhere(self) -> Tensor:
        states = torch.arange(self.states, device=self.multiplier.device)
        return torch.cat([self.ratio(part) for part in states.split(PIECE)]).double()
