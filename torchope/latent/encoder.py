"""The layers that read the state before the heads do."""

import torch
from torch import Tensor, nn

from torchope.base.runtime import Network
from torchope.features.encoding import network_scale
from torchope.features.kernels import Features, GaussianFeatures
from torchope.latent.terms import Inputs
from torchope.training.networks import own_network

WIDTH, LAST_WIDTH = 64, 32


class Trunk(nn.Module):
    """The encoder of states, and the layers over it that the heads read."""

    points: Tensor
    scale: Tensor

    def __init__(self, features: Features, actions: int, outcomes: bool, encoder: Network | None) -> None:
        super().__init__()
        assert features.points is not None
        if encoder is None and isinstance(features, GaussianFeatures):
            scale, width = network_scale(features), WIDTH
            self.first: nn.Module = nn.Sequential(first := nn.Linear(len(scale), WIDTH), nn.SiLU())
        elif encoder is not None:
            scale = torch.ones_like(features.points[0])
            self.first, width = own_network(encoder, "encoder", features.points)
        self.register_buffer("scale", scale)
        self.register_buffer("points", features.points, persistent=False)
        self.state = nn.Sequential(nn.Linear(width, LAST_WIDTH), nn.SiLU())
        self.joint = nn.Linear(width, LAST_WIDTH) if outcomes else None
        self.action = nn.Embedding(actions, LAST_WIDTH) if outcomes else None
        if encoder is None:
            # Inputs are scaled already, and the default would shrink them again by their number.
            nn.init.normal_(first.weight, std=float(scale.square().sum()) ** -0.5)

    def forward(self, state: Tensor, action: Tensor | None) -> Inputs:
        hidden = self.first(self.points.index_select(0, state) * self.scale)
        inputs = {"deep_state": self.state(hidden)}
        if action is not None and self.joint is not None and self.action is not None:
            code = action @ self.action.weight if action.is_floating_point() else self.action(action)
            inputs["deep_cell"] = nn.functional.silu(self.joint(hidden) + 0.3 * code)
        return inputs
