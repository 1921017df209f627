"""Training the value network. Its goals come from a running mean of its weights, which is what is kept."""

import copy

import torch
from torch import Tensor

from torchope.base.runtime import Runtime
from torchope.estimators.values.neural.network import Goals, ValueNetwork, squared_errors
from torchope.features.grouping import fingerprint, subsample
from torchope.training.steps import Steps, train

BATCH, JUDGED = 256, 4_096
LASSO, FOLLOWING = 1.5e-3, 0.1
# The lasso and the weights' decay are priors, so they count for less as the noise falls.
DECAY_ROWS, MOST_DECAY = 6_000, 1.5
PATIENCE = 6  # reviews in a row at which the held-out rows prefer earlier weights
GOLDEN = (5**0.5 - 1) / 2


class ValueModule(Steps):
    """The value network as a Lightning module. It learns from `rows`, and is reviewed on `judged`."""

    beaten: Tensor
    noise: Tensor  # the share of the goals' variance that is left on held-out rows

    def __init__(
        self,
        network: ValueNetwork,
        goals: Goals,
        rows: Tensor,
        judged: Tensor,
        steps: int,
        rate: float,
        seed: int,
    ) -> None:
        super().__init__(network, steps, seed)
        self.network: ValueNetwork
        self.goals, self.rows, self.slow = goals, rows, copy.deepcopy(network).requires_grad_(False)
        self.judged = judged[subsample(len(judged), JUDGED, seed, rows.device)]
        self.rate, self.decay = rate, rate * min(DECAY_ROWS / len(rows), MOST_DECAY)
        self.register_buffer("beaten", rows.new_zeros(()))
        self.register_buffer("noise", goals.paid.new_zeros(()))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        group = {"params": list(self.network.parameters()), "lr": self.rate, "peak": self.rate}
        return torch.optim.AdamW([group], weight_decay=0.0, fused=True)

    def rate_share(self, step: int) -> float:
        return min(1.0, 2.5 * (1 - step / self.steps) + 0.01)

    def training_step(self, stretch: range) -> None:
        """The goals stand still for a stretch of steps, so they are worked out together."""
        self._follow(stretch)
        rows = torch.cat([self.rows[self.draw(len(self.rows), BATCH, step)] for step in stretch])
        lesson = self.goals.lesson(self.slow.eval(), rows, luck_of(rows, stretch.start))
        self.lessons = zip(*(part.chunk(len(stretch)) for part in lesson), strict=True)
        super().training_step(stretch)

    @torch.no_grad()
    def _follow(self, stretch: range) -> None:
        """A stretch's worth of the decay, and of the running mean."""
        kept = 1 - self.decay * len(stretch) * self.rate_share(stretch.start) * self.noise
        for weight in self.network.trunk.parameters():
            weight.mul_(kept if weight.requires_grad else 1)
        share = 1 - (1 - FOLLOWING) ** len(stretch)
        for slow, fast in zip(*(one.state_dict().values() for one in (self.slow, self.network)), strict=True):
            slow.copy_(slow.lerp(fast, share) if slow.is_floating_point() else fast)

    def loss(self, step: int) -> Tensor:
        inputs, goals, mass = next(self.lessons)
        error = squared_errors(self.network(inputs), goals, mass).sum() * (self.processes / BATCH)
        self.latest = {"squared_error": error.detach()}
        return error + LASSO * self.noise * self.network.reliance()

    def review(self, step: int) -> dict[str, float]:
        """The goals move as the network learns, so the kept weights are judged anew on today's."""
        weights = {name: weight.to(self.device) for name, weight in self.kept.items()}
        inputs, *wanted = self.goals.lesson(self.slow, self.judged, luck_of(self.judged, 0))
        misses, earlier = (
            squared_errors(q, *wanted)
            for q in (self.slow(inputs), torch.func.functional_call(self.slow, weights, inputs))
        )
        now, before = float(misses.mean()), float(earlier.mean())
        # The median, as a few far states would pass for noise. That of a normal's square is 0.45.
        typical = misses.median() / 0.45
        self.noise.copy_((typical / wanted[0].var()).nan_to_num(1.0).clamp(max=1))
        self.beaten = (self.beaten + 1) * (now > before)
        if now <= before:
            self.keep(self.slow)
        self.converged = bool(self.beaten >= PATIENCE)
        return {"held_out_squared_error": now}


def luck_of(rows: Tensor, step: int) -> Tensor:
    """Numbers spread evenly from 0 to 1, made on the device."""
    return (((rows.double() + step * 2**0.5) * GOLDEN) % 1).float()


def teach(module: ValueModule, runtime: Runtime, name: str) -> None:
    goals, keys = module.goals, [policy.key for policy in module.goals.policies]
    lessons = module.network.points, goals.taken, goals.paid, goals.carry, goals.mass
    train(module, runtime, name, fingerprint(name, module.seed, module.network, keys, *lessons))
