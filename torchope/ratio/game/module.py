"""Training the players d and h by optimistic Adam."""

import copy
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
from torchope.ratio.game.losses import game_losses
from torchope.ratio.game.networks import Players
from torchope.ratio.game.optimistic import OptimisticAdam
from torchope.ratio.judging import Violation, wider_violation
from torchope.ratio.moment import Flow, Function
from torchope.training.board import CLOSED_FORM
from torchope.training.steps import Steps, train

TABLE_STEPS, NETWORK_STEPS = 1_000, 600
BATCH, WHOLE_BATCH, STARTS = 1_024, 8_192, 256
TABLE_RATE, NETWORK_RATE = 0.02, 2e-3
TABLE_CRITIC_RATE, NETWORK_CRITIC_RATE = 0.1, 4e-3
PENALTY_ROWS = 100.0  # a network's penalty is this over the rows, so that the moments outweigh it in the end


class GameModule(Steps):
    """The game as a Lightning module. `estimate` turns d into a figure to log.

    It is reviewed on the rows `held_out`, or else on those that it trains on.
    """

    least_violation: Tensor
    reviews: Tensor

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
        self.deep, self.penalty = deep, deep * PENALTY_ROWS / float(flow.count.sum())
        self.beside: dict[str, float] = {}  # figures to log at each review
        training = flow.take(flow.count > 0) if deep else flow.pooled()
        self.held_out = (
            flow.take(subsample(len(flow), WHOLE_BATCH, seed, flow.state.device))
            if held_out is None
            else held_out
        )
        self.whole = not self.deep and len(training) <= WHOLE_BATCH
        self.flow = replace(training, count=training.count / training.count.mean()).single()
        shared = {id(players.critic.points): players.critic.points}
        self.average = copy.deepcopy(players, shared).requires_grad_(False)
        self.register_buffer("least_violation", torch.tensor(math.inf))
        self.register_buffer("reviews", torch.tensor(0))
        self.to(flow.state.device)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        players = self.network
        sides = [list(players.log_ratio.parameters()), [*players.critic.parameters(), players.multiplier]]
        rates = (
            TABLE_RATE if players.log_ratio.layers is None else NETWORK_RATE,
            TABLE_CRITIC_RATE if players.critic.layers is None else NETWORK_CRITIC_RATE,
        )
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
        # A table can meet every moment, so it has no cause to collapse, and the paper's d̃ is quicker.
        sides = players.ratio, players.critic, players.multiplier
        losses = game_losses(flow, *sides, self.moment, steady=self.deep, penalty=self.penalty)
        ratio, critic = (loss @ flow.count * (self.processes / size) for loss in losses)
        self.latest = {"ratio_loss": ratio.detach(), "critic_loss": critic.detach()}
        return ratio + critic

    @torch.no_grad()
    def violation(self, ratio: Function) -> Violation:
        """On the held-out rows. A d that shrinks to zero would meet any moment, so its scale is taken out."""
        rows = self.held_out
        scale = (rows.mass(self.moment) * ratio(rows.state)).sum().abs() + 1e-300
        return wider_violation(rows, lambda state: ratio(state).double() / scale, self.features, self.moment)

    def review(self, step: int) -> dict[str, float]:
        """Keep the latest average, unless the held-out rows show it to be clearly worse than an earlier."""
        players = self.network if self.whole else self._averaged()
        found = self.violation(players.ratio)
        self.least_violation = self.least_violation.clamp(max=found.value)
        if found.value <= max(1.0, float(self.least_violation) + found.chance):
            self.keep(players)
        estimate = {"estimate": self.estimate(players.everywhere())} if self.estimate else {}
        return {"held_out_violation": found.value} | estimate | self.beside

    def _averaged(self) -> Players:
        """The reviews' mean weights, in which the batches' noise cancels. The k-th review counts k times."""
        self.reviews += 1
        share = 2 / (int(self.reviews) + 1)
        for mean, latest in zip(
            self.average.state_dict().values(), self.network.state_dict().values(), strict=True
        ):
            mean.copy_(mean.lerp(latest, share) if mean.is_floating_point() else latest)
        return self.average


def game_ratio(
    flow: Flow,
    held_out: Flow,
    features: Representation,
    settings: Settings,
    runtime: Runtime,
    name: str,
    estimate: Callable[[Tensor], float] | None = None,
    closed_form: Tensor | None = None,
) -> Tensor:
    """d, up to its scale. `estimate` and the `closed_form` of the same rows are only for show."""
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
    if estimate and closed_form is not None:
        module.beside = {
            f"held_out_violation{CLOSED_FORM}": module.violation(closed_form.__getitem__).value,
            f"estimate{CLOSED_FORM}": estimate(closed_form),
        }
    identity = fingerprint(
        settings, flow.state, flow.next_state, (flow.count * flow.ratio).float(), players, runtime.evaluation
    )
    del flow  # long logs' rows are let go before `estimate` needs room
    train(module, runtime, f"game for {name}", identity)
    return module.network.everywhere()
