"""The networks d and h, and their training by optimistic Adam."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.features.encoding import network_scale
from torchope.features.grouping import fingerprint
from torchope.features.kernels import PIECE, Features, GaussianFeatures
from torchope.ratio.game.losses import game_losses, violation
from torchope.ratio.game.optimistic import OptimisticAdam
from torchope.ratio.moment import Flow, split_flow
from torchope.training.steps import Steps, train

TABLE_STEPS, NETWORK_STEPS = 1_000, 600
BATCH, WHOLE_BATCH, STARTS = 1_024, 8_192, 256
WIDTH = 32
TABLE_RATE, NETWORK_RATE, CRITIC_SPEED = 0.02, 2e-3, 5


class StateFunction(nn.Module):
    """An embedding of a discrete state, or a small network over measurements. It starts at zero."""

    points: Tensor

    def __init__(self, features: Features) -> None:
        super().__init__()
        self.layers = None
        if isinstance(features, GaussianFeatures):
            scale = network_scale(features)
            self.register_buffer("points", features.points, persistent=False)
            self.register_buffer("scale", scale)
            first, last = nn.Linear(len(scale), WIDTH), nn.Linear(WIDTH, 1)
            nn.init.normal_(first.weight, std=0.7 * float(scale.square().sum()) ** -0.5)
            nn.init.zeros_(last.weight)
            nn.init.zeros_(last.bias)
            self.layers = nn.Sequential(first, nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU(), last)
        else:
            self.table = nn.Parameter(torch.zeros(features.width))

    def forward(self, state: Tensor) -> Tensor:
        if self.layers is None:
            return self.table.index_select(0, state)
        return self.layers(self.points.index_select(0, state) * self.get_buffer("scale"))[:, 0]


class Players(nn.Module):
    def __init__(self, features: Features) -> None:
        super().__init__()
        self.log_ratio, self.critic = StateFunction(features), StateFunction(features)
        self.multiplier = nn.Parameter(torch.zeros(()))
        self.states = len(features.points) if isinstance(features, GaussianFeatures) else features.width

    def ratio(self, state: Tensor) -> Tensor:
        """Exponential where d is small, so that it stays positive, and quadratic where it is large."""
        return (nn.functional.softplus(self.log_ratio(state)) / math.log(2)).square()

    @torch.no_grad()
    def everywhere(self) -> Tensor:
        states = torch.arange(self.states, device=self.multiplier.device)
        return torch.cat([self.ratio(part) for part in states.split(PIECE)]).double()


class GameModule(Steps):
    least_violation: Tensor

    def __init__(
        self,
        flow: Flow,
        features: Features,
        settings: Settings,
        estimate: Callable[[Tensor], float] | None = None,
    ) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(settings.seed)
            players = Players(features)
        usual = NETWORK_STEPS if isinstance(features, GaussianFeatures) else TABLE_STEPS
        # The stationary moment is the worse conditioned of the two.
        usual *= 1 if settings.moment == "flow" else 2
        super().__init__(players, settings.ratio_steps or usual, settings.seed)
        self.network: Players
        self.features, self.moment, self.estimate = features, settings.moment, estimate
        self.deep = isinstance(features, GaussianFeatures)
        training, self.held_out = split_flow(flow, settings.seed, pool=not self.deep)
        self.whole = not self.deep and len(training) <= WHOLE_BATCH
        self.flow = replace(training, count=training.count / training.count.mean()).single()
        self.register_buffer("least_violation", torch.tensor(math.inf))
        self.to(flow.state.device)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        rate, players = NETWORK_RATE if self.deep else TABLE_RATE, self.network
        sides = [list(players.log_ratio.parameters()), [*players.critic.parameters(), players.multiplier]]
        rates = (rate, CRITIC_SPEED * rate)
        return OptimisticAdam([{"params": p, "lr": r, "peak": r} for p, r in zip(sides, rates, strict=True)])

    def rate_share(self, step: int) -> float:
        return min(1.0, 2 * (1 - step / self.steps))

    def loss(self, step: int) -> Tensor:
        flow, players, size = self.flow, self.network, len(self.flow) if self.whole else BATCH
        flow = flow.take(self.shard if self.whole else self.draw(len(flow), BATCH, step))
        if self.deep and len(flow.starts) > STARTS:
            window = torch.arange(step * STARTS, (step + 1) * STARTS, device=self.device)
            flow = replace(flow, starts=flow.starts[window % len(flow.starts)])
        losses = game_losses(flow, players.ratio, players.critic, players.multiplier, self.moment)
        own, critic = (loss @ flow.count * (self.processes / size) for loss in losses)
        self.latest = {"ratio_loss": own.detach(), "critic_loss": critic.detach()}
        return own + critic

    def review(self, step: int) -> dict[str, float]:
        """Keep the latest d, unless the held-out rows show it to be clearly worse than an earlier one."""
        players = self.network
        value, critics = violation(
            self.held_out, lambda s: players.ratio(s).double(), self.features, self.moment
        )
        self.least_violation = self.least_violation.clamp(max=value)
        if value <= self.least_violation + 2 * (2 / critics) ** 0.5 or value <= 1:
            self.keep(players)
        estimate = {"estimate": self.estimate(players.everywhere())} if self.estimate else {}
        return {"held_out_violation": value} | estimate


def game_ratio(
    flow: Flow,
    features: Features,
    settings: Settings,
    runtime: Runtime,
    name: str,
    estimate: Callable[[Tensor], float] | None = None,
) -> Tensor:
    """d at every state, scaled to meet the moment's normalisation. `estimate` is only for show."""
    module = GameModule(flow, features, settings, estimate)
    identity = fingerprint(settings, flow.state, flow.next_state, flow.ratio.float())
    train(module, runtime, f"game for {name}", identity)
    ratio = module.network.everywhere()
    mean = (ratio[flow.state] * (flow.ratio if settings.moment == "flow" else 1)).mean()
    return ratio / mean if mean > 0 else torch.ones_like(ratio)
