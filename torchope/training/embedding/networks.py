"""Small networks that read a picture, or an embedding's leading components."""

import torch
from torch import Tensor, nn

WIDTH, PLACED = 32, 8  # patterns, and those whose place is read
REACH, SHARPNESS = 2.0, 4.0
SMALL_SIDE = 16  # up to which the first convolution visits every pixel


class PictureNetwork(nn.Module):
    """Convolutions, then how strongly each pattern shows, and where (a spatial softmax)."""

    outputs = WIDTH + 2 * PLACED

    def __init__(self, colours: int, height: int, width: int) -> None:
        super().__init__()
        stride = 1 if max(height, width) <= SMALL_SIDE else 2
        self.local = nn.Sequential(
            nn.Conv2d(colours, WIDTH // 2, 2 * stride + 1, stride, stride),
            nn.ReLU(),
            nn.Conv2d(WIDTH // 2, WIDTH, 3, 2, 1),
        )
        self.broad = nn.Sequential(nn.ReLU(), nn.Conv2d(WIDTH, WIDTH, 3, 2, 1), nn.ReLU())
        self.what = nn.Sequential(nn.LayerNorm(2 * WIDTH), nn.Linear(2 * WIDTH, WIDTH), nn.ReLU())

    def forward(self, pictures: Tensor) -> Tensor:
        local = self.local(pictures)
        broad = self.broad(local).flatten(2)
        sides = (torch.linspace(-REACH, REACH, side, device=local.device) for side in local.shape[2:])
        logits = SHARPNESS * local[:, :PLACED].flatten(2)
        # Shares that underflow are slow to compute with.
        where = logits.maximum(logits.detach().amax(2, True) - 20).softmax(2) @ torch.cartesian_prod(*sides)
        return torch.cat([self.what(torch.cat([broad.amax(2), broad.mean(2)], 1)), where.flatten(1)], 1)


def dense_network(inputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 2 * WIDTH), nn.ReLU(), nn.Linear(2 * WIDTH, WIDTH), nn.ReLU())
