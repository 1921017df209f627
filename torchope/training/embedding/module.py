"""Training a network to foretell some targets, until held-out rows gain no more."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchope.base.runtime import Runtime
from torchope.features.grouping import fingerprint
from torchope.training.steps import Steps, train

BATCH, STEPS, JUDGED = 64, 600, 1_000
RATE, DECAY = 4e-3, 0.1
PATIENCE = 8  # reviews with no gain


class EncoderModule(Steps):
    """It learns from `rows`, and is reviewed on `judged`. `at` is each row's place among the `inputs`."""

    def __init__(
        self,
        network: nn.Module,
        inputs: Tensor,
        at: Tensor,
        targets: Tensor,
        split: Sequence[Tensor],
        seed: int,
    ) -> None:
        super().__init__(network, STEPS, seed)
        self.inputs, self.at, self.targets = inputs, at, targets.float()
        self.rows, self.judged = split[0], split[1][:: len(split[1]) // JUDGED + 1]
        # Buffers, so that a resumed run has them.
        self.least: Tensor
        self.waited: Tensor
        self.register_buffer("least", inputs.new_tensor(torch.inf))
        self.register_buffer("waited", inputs.new_zeros(()))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        group = {"params": list(self.network.parameters()), "lr": RATE, "peak": RATE}
        return torch.optim.AdamW([group], betas=(0.9, 0.99), weight_decay=DECAY, fused=True)

    def rate_share(self, step: int) -> float:
        return min(1.0, (step + 1) / 20, 2 * (1 - step / self.steps))

    def loss(self, step: int) -> Tensor:
        error = self._misses(self.rows[self.draw(len(self.rows), BATCH, step)]).sum() * self.processes / BATCH
        self.latest = {"squared_error": error.detach()}
        return error

    def review(self, step: int) -> dict[str, float]:
        error = self._misses(self.judged).mean()
        self.waited += 1
        if error < self.least:
            self.keep(self.network)
            self.least, self.waited = error, self.waited * 0
        self.converged = bool(self.waited >= PATIENCE)
        return {"held_out_squared_error": float(error)}

    def _misses(self, rows: Tensor) -> Tensor:
        return (self.network(self.inputs[self.at[rows]]) - self.targets[rows]).square().sum(1)


def teach(module: EncoderModule, runtime: Runtime, name: str) -> None:
    lessons = module.inputs[module.at[module.judged]], module.targets, module.rows
    train(module, runtime, name, fingerprint(name, module.seed, module.network, *lessons))


def outputs(network: nn.Module, inputs: Tensor) -> Tensor:
    return torch.cat([network(part) for part in inputs.split(4 * BATCH)])
