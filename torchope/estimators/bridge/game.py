"""The bridge as a network, trained by the smooth game of DeepGMM (Bennett, Kallus and Schnabel 2019).

With r = Y − b(S, A, W), the critic maximises E[g r] − E[g² r̃²] / 4 over networks g(S, A, Z), where r̃ is r
held fixed, and b minimises E[g r]. Least squares gives b its start, which is right if W reads U exactly.
The game's value says nothing of progress, so the b that is kept has the least kernel moment loss on held-out
rows: the mean of r r' k((S, A, Z), (S', A', Z')) over pairs (Muandet, Jitkrittum and Kübler 2020).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchope.features.kernels import gaussian
from torchope.ratio.game.optimistic import OptimisticAdam
from torchope.training.steps import Steps

WIDTH, BATCH, STEPS = 48, 256, 1_500
FITTING = 0.7  # the share of the steps that go to least squares
RATE, GAME_RATE, CRITIC_SPEED = 1e-2, 2e-4, 5


@dataclass(frozen=True, eq=False)
class Moments:
    """Some rows, standardised."""

    inputs: Tensor  # [n, k]: of the bridge
    instruments: Tensor  # [n, j]
    outcome: Tensor
    weight: Tensor

    def take(self, rows: Tensor) -> "Moments":
        return Moments(*(values[rows] for values in vars(self).values()))


def bridge_losses(residual: Tensor, critic: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's, of the bridge and of the critic. Each reaches only its player."""
    moment = critic * residual.detach()
    return critic.detach() * residual, moment.square() / 4 - moment


def moment_kernel(rows: Moments) -> Tensor:
    """With the weights, and without each row's pair with itself."""
    points = rows.instruments * (2 / rows.instruments.shape[1]) ** 0.5
    kernel = gaussian(points, points).fill_diagonal_(0) * rows.weight * rows.weight[:, None]
    return kernel / kernel.sum().clamp_min(1e-12)


def perceptron(inputs: int) -> nn.Sequential:
    """It levels off where the logs end."""
    layers = [nn.Linear(inputs, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH), nn.Tanh(), nn.Linear(WIDTH, 1)]
    return nn.Sequential(*layers, nn.Flatten(-2))


class BridgeModule(Steps):
    least: Tensor

    def __init__(self, rows: Moments, held_out: Moments, seed: int) -> None:
        players = {
            "bridge": perceptron(rows.inputs.shape[1]),
            "critic": perceptron(rows.instruments.shape[1]),
        }
        super().__init__(nn.ModuleDict(players), STEPS, seed)
        self.bridge, self.critic = (player.forward for player in players.values())
        self.rows, self.held_out, self.kernel = rows, held_out, moment_kernel(held_out)
        self.register_buffer("least", torch.tensor(math.inf))
        self.to(rows.outcome.device)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        sides = zip(self.network.children(), (RATE, CRITIC_SPEED * GAME_RATE), strict=True)
        return OptimisticAdam(
            [{"params": list(side.parameters()), "lr": rate, "peak": rate} for side, rate in sides]
        )

    def rate_share(self, step: int) -> float:
        """The critic's rate stays near its peak, while the bridge's falls to that of the game."""
        return 1.0

    def take_step(self, step: int) -> None:
        falling = RATE * (1 - step / (FITTING * self.steps))
        self.trainer.optimizers[0].param_groups[0]["peak"] = max(falling, GAME_RATE)
        super().take_step(step)

    def loss(self, step: int) -> Tensor:
        rows = self.rows.take(self.draw(len(self.rows.outcome), BATCH, step))
        residual = rows.outcome - self.bridge(rows.inputs)
        bridge, critic = (
            loss @ rows.weight / len(residual)
            for loss in bridge_losses(residual, self.critic(rows.instruments))
        )
        self.latest = {"bridge_loss": bridge.detach(), "critic_loss": critic.detach()}
        fitting = residual.square() @ rows.weight / len(residual)
        return critic + (fitting if step < FITTING * self.steps else bridge)

    def review(self, step: int) -> dict[str, float]:
        residual = self.held_out.outcome - self.bridge(self.held_out.inputs)
        loss = residual @ self.kernel @ residual
        if step <= FITTING * self.steps or loss < self.least:
            self.least = loss
            self.keep(self.network)
        return {"held_out_moment_loss": float(loss)}
