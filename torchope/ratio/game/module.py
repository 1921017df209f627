"""Training the players d and h by optimistic Adam."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchope.base.runtime import Runtime, seeded
from torchope.base.settings import Settings
from torchope.features.grouping import fingerprint, subsample
from torchope.features.kernels import GaussianFeatures
from torchope.features.representation import Representation
from torchope.ratio.game.losses import game_losses, violation
from torchope.ratio.game.networks import Players
from torchope.ratio.game.optimistic import OptimisticAdam
from torchope.ratio.moment import Flow
from torchope.training.steps import Steps, train

TABLE_STEPS, NETWORK_STEPS = 1_000, 600
BATCH, WHOLE_BATCH, STARTS = 1_024, 8_192, 256
TABLE_RATE, NETWORK_RATE, CRITIC_SPEED = 0.02, 2e-3, 5


class GameModule(Steps):
    """The game as a Lightning module. `estimate` turns d into a figure to log.

    It is reviewed on the rows `held_out`, or else on those that it trains on.
    """

    least_violation: Tensor
    to_beat = math.inf  # the violation of a d that is there already
    may_stop = False  # before its last step, once the held-out rows find no fault with that d

    def __init__(
        self,
        players: Players,
        flow: Flow,
        features: Representation,
        *,
        held_out: Flow | None = None,
        moment: str = Settings.moment,
        steps: int | None = None,
        seed: int = Settings.seed,
        estimate: Callable[[Tensor], float] | None = None,
    ) -> None:
        deep = isinstance(features, GaussianFeatures)
        usual = NETWORK_STEPS if deep else TABLE_STEPS
        # The stationary moment is the worse conditioned of the two.
        usual *= 1 if moment == "flow" else 2
        super().__init__(players, steps or usual, seed)
        self.network: Players
        self.features, self.moment, self.estimate = features, moment, estimate
        self.deep = deep
        training = flow.take(flow.count > 0) if deep else flow.pooled()
        self.held_out = (
            flow.take(subsample(len(flow), WHOLE_BATCH, seed, flow.state.device))
            if held_out is None
            else held_out
        )
        self.whole = not self.deep and len(training) <= WHOLE_BATCH
        self.flow = replace(training, count=training.count / training.count.mean()).single()
        self.register_buffer("least_violation", torch.tensor(math.inf))
        self.to(flow.state.device)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        players = self.network
        sides = [list(players.log_ratio.parameters()), [*players.critic.parameters(), players.multiplier]]
        rate, critic = (
            TABLE_RATE if side.layers is None else NETWORK_RATE
            for side in (players.log_ratio, players.critic)
        )
        rates = (rate, CRITIC_SPEED * critic)
        return OptimisticAdam([{"params": p, "lr": r, "peak": r} for p, r in zip(sides, rates, strict=True)])

    def rate_share(self, step: int) -> float:
        return min(1.0, 2 * (1 - step / self.steps))

    def loss(self, step: int) -> Tensor:
        flow, players, size = self.flow, self.network, len(self.flow) if self.whole else BATCH
        flow = flow.take(self.shard if self.whole else self.draw(len(flow), BATCH, step))
        if self.deep and len(flow.starts) > STARTS:
            window = torch.arange(step * STARTS, (step + 1) * STARTS, device=self.device)
            window %= len(flow.starts)
            weight = None if flow.start_weight is None else flow.start_weight[window]
            flow = replace(flow, starts=flow.starts[window], start_weight=weight)
        losses = game_losses(flow, players.ratio, players.critic, players.multiplier, self.moment)
        ratio, critic = (loss @ flow.count * (self.processes / size) for loss in losses)
        self.latest = {"ratio_loss": ratio.detach(), "critic_loss": critic.detach()}
        return ratio + critic

    @torch.no_grad()
    def violation(self) -> tuple[float, int]:
        """On the held-out rows. A d that shrinks to zero would meet any moment, so its scale is taken out."""
        rows, ratio = self.held_out, self.network.ratio
        scale = (rows.mass(self.moment) * ratio(rows.state)).sum().abs() + 1e-300
        return violation(rows, lambda state: ratio(state).double() / scale, self.features, self.moment)

    def review(self, step: int) -> dict[str, float]:
        """Keep the latest d, unless the held-out rows show it to be clearly worse than an earlier one."""
        players = self.network
        value, critics = self.violation()
        self.least_violation = self.least_violation.clamp(max=value)
        chance = 2 * (2 / critics) ** 0.5
        if (value <= self.least_violation + chance or value <= 1) and value + chance < self.to_beat:
            self.keep(players)
        # Once the game's d leads, it plays on: only the falling rate takes the noise out of that.
        self.converged = self.may_stop and self.to_beat <= min(1.0, float(self.least_violation)) + chance
        estimate = {"estimate": self.estimate(players.everywhere())} if self.estimate else {}
        return {"held_out_violation": value} | estimate


def game_ratio(
    flow: Flow,
    held_out: Flow,
    features: Representation,
    settings: Settings,
    runtime: Runtime,
    name: str,
    estimate: Callable[[Tensor], float] | None = None,
    start: Tensor | None = None,
) -> Tensor:
    """The factor by which d differs from its `start`, or from 1, up to its scale.

    That factor meets a flow moment too, with ρ times the start for ρ. `estimate` is only for show.
    """
    if start is not None:
        flow, held_out = _times(flow, start), _times(held_out, start)
    with seeded(settings.seed, runtime.device):
        players = Players(features, runtime.networks)
    module = GameModule(
        players,
        flow,
        features,
        held_out=held_out,
        moment=settings.moment,
        steps=settings.ratio_steps,
        seed=settings.seed,
        estimate=estimate,
    )
    if start is not None:
        # Held-out rows cannot show overfitting at rare states, so the start stands unless clearly beaten.
        module.to_beat, module.may_stop = module.violation()[0], not is_prescribed(settings, runtime)
    identity = fingerprint(settings, flow.state, flow.next_state, (flow.count * flow.ratio).float(), players)
    del flow  # long logs' rows are let go before `estimate` needs room
    train(module, runtime, f"game for {name}", identity)
    return module.network.everywhere()


def is_prescribed(settings: Settings, runtime: Runtime) -> bool:
    """Whether the user has chosen the game's length or a player, and so is to see it played in full."""
    return bool(settings.ratio_steps or runtime.networks.keys() & {"ratio", "critic"})


def _times(flow: Flow, ratio: Tensor) -> Flow:
    factor = ratio[flow.state]
    return replace(flow, ratio=flow.ratio * factor, ratio_square=factor.square().mul_(flow.ratio_square))
