"""Training the value network."""

from functools import partial

import torch
from torch import Tensor

from torchope.base.runtime import Runtime
from torchope.estimators.values.neural.network import Goals, ValueNetwork
from torchope.features.grouping import fingerprint, subsample
from torchope.training.steps import Steps, train

BATCH, JUDGED = 256, 4_096
STEP_ROWS, LEAST_STEPS, MOST_STEPS = 30, 1_000, 3_000
RATE, LASSO = 1e-2, 1e-4
DECAY_ROWS, MOST_DECAY = 10_000, 0.5  # the weights' decay is a prior, so it counts for less as rows grow


class ValueModule(Steps):
    """The value network as a Lightning module. It learns from `rows`, and is reviewed on `judged`."""

    def __init__(self, network: ValueNetwork, goals: Goals, rows: Tensor, judged: Tensor, seed: int) -> None:
        # Fewer of the rows get fewer of the steps, so that the network from half shows a lack of either.
        steps = min(max(len(goals.data) // STEP_ROWS, LEAST_STEPS), MOST_STEPS)
        super().__init__(network, 1 + steps * len(rows) // len(goals.data), seed)
        self.network: ValueNetwork
        self.goals, self.rows = goals, rows
        self.judged = judged[subsample(len(judged), JUDGED, seed, rows.device)]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        group = {"params": list(self.network.parameters()), "lr": RATE, "peak": RATE}
        decay = min(MOST_DECAY, DECAY_ROWS / len(self.rows))
        return torch.optim.AdamW([group], betas=(0.9, 0.99), weight_decay=decay, fused=True)

    def rate_share(self, step: int) -> float:
        return min(1.0, (step + 1) / 20, 1.5 * (1 - step / self.steps))

    def loss(self, step: int) -> Tensor:
        rows = self.rows[self.draw(len(self.rows), BATCH, step)]
        misses = self.goals.misses(self.network, rows, self.goals.at(self.network, rows))
        error = misses.sum() * (self.processes / BATCH)
        self.latest = {"squared_error": error.detach()}
        return error + LASSO * self.network.reliance().sum()

    def review(self, step: int) -> dict[str, float]:
        """The goals move as the network learns, so the kept weights are judged anew on today's."""
        weights = {name: weight.to(self.device) for name, weight in self.kept.items()}
        goals = self.goals.at(self.network, self.judged)
        now, before = (
            float(self.goals.misses(learner, self.judged, goals).mean())
            for learner in (self.network, partial(torch.func.functional_call, self.network, weights))
        )
        if now <= before:
            self.keep(self.network)
        return {"held_out_squared_error": now}


def teach(
    network: ValueNetwork,
    goals: Goals,
    rows: Tensor,
    judged: Tensor,
    seed: int,
    runtime: Runtime,
    name: str,
) -> None:
    lessons = network.points, goals.paid, goals.mass, goals.data.action, goals.posterior.full.float()
    train(ValueModule(network, goals, rows, judged, seed), runtime, name, fingerprint(name, seed, *lessons))
