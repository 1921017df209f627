"""Running a Lightning module until its last step or its convergence, so that it can be stopped and resumed.

A batch is a function of the seed and the step, so the weights and the optimiser's state are all that a
resumed run needs in order to end exactly where an unbroken one would.
"""

import contextlib
import copy
import math
import time
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from torchope.base.errors import TorchopeError
from torchope.base.files import replacing
from torchope.base.runtime import Runtime, seeded
from torchope.training.board import Board
from torchope.training.engine import run
from torchope.training.progress import Progress

REVIEWS = 20
SNAPSHOT_SECONDS = 2.0
# Lightning's hooks around a batch cost a third of a small step, so one batch holds several steps.
STRETCH = 10


class Steps(lightning.LightningModule):
    """A module whose batches are stretches of step numbers. Its reviews choose which weights are `kept`."""

    def __init__(self, network: nn.Module, steps: int, seed: int) -> None:
        super().__init__()
        self.network, self.steps, self.seed = network, steps, seed
        self.kept = copy.deepcopy(network.state_dict())
        self.latest: dict[str, Tensor] = {}
        self.first, self.rank, self.processes = 0, 0, 1
        self.converged = False  # a review may say so, and is then the last
        self.automatic_optimization = False

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this around each hook, and nn.Module's checks are slow.
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def loss(self, step: int) -> Tensor:
        """This process's part of the batch, scaled so that the mean over processes is the whole loss."""
        raise NotImplementedError

    def review(self, step: int) -> dict[str, float]:
        raise NotImplementedError

    def rate_share(self, step: int) -> float:
        raise NotImplementedError

    @property
    def shard(self) -> slice:
        return slice(self.rank, None, self.processes)

    def draw(self, rows: int, size: int, step: int) -> Tensor:
        """Drawn on the device, since a copy from the host would wait for the steps before."""
        generator = torch.Generator(self.device).manual_seed((self.seed * 1_000_003 + step) % 2**63)
        return torch.randint(rows, (size,), generator=generator, device=self.device)[self.shard]

    def keep(self, network: nn.Module) -> None:
        self.kept = {name: tensor.clone() for name, tensor in network.state_dict().items()}

    def on_fit_start(self) -> None:
        self.rank, self.processes = self.global_rank, self.trainer.world_size

    def reviews_after(self, done: int) -> bool:
        return done % math.ceil(self.steps / REVIEWS) == 0 or done == self.steps

    def train_dataloader(self) -> "_Stretches":
        later = range(self.first + 1, self.steps + 1)
        ends = [done for done in later if done % STRETCH == 0 or self.reviews_after(done)]
        return _Stretches([self.first, *ends])

    def training_step(self, stretch: range) -> None:
        for step in stretch:
            self.take_step(step)

    def take_step(self, step: int) -> None:
        optimiser, share = self.trainer.optimizers[0], self.rate_share(step)
        for group in optimiser.param_groups:
            group["lr"] = group["peak"] * share
        optimiser.zero_grad()
        self.manual_backward(self.loss(step))
        optimiser.step()

    def transfer_batch_to_device(self, batch: range, device: torch.device, dataloader_idx: int) -> range:
        return batch


def train(
    module: Steps,
    runtime: Runtime,
    name: str,
    fingerprint: str,
    progress: Progress | None = None,
    doing: str = "",
) -> None:
    """Leave the kept weights in the module's network. `fingerprint` tells this training from any other.

    It has a bar to itself, unless it is a part of some `progress`.
    """
    device = next(module.parameters()).device
    path = runtime.folder and runtime.folder / ".resume" / f"{fingerprint}.pt"
    shown = contextlib.nullcontext(progress) if progress else Progress(name, runtime.progress)
    with (
        shown as bar,
        Board(runtime.folder, runtime.evaluation) as board,
        torch.enable_grad(),
        seeded(module.seed, runtime.device),
    ):
        module.train()
        bar.extend(module.steps, doing)
        run(module, runtime, _Watch(name, board, path, bar))
    module.to(device).eval().network.load_state_dict(module.kept)


class _Stretches:
    """Lightning would take a plain list for a collection of loaders."""

    def __init__(self, bounds: list[int]) -> None:
        self.stretches = [range(first, end) for first, end in pairwise(bounds)]

    def __iter__(self) -> Iterator[range]:
        return iter(self.stretches)

    def __len__(self) -> int:
        return len(self.stretches)


class _Watch(lightning.Callback):
    """Resumes from the snapshot, and at each review shows the figures and may write another."""

    def __init__(self, name: str, board: Board, path: Path | None, progress: Progress) -> None:
        self.name, self.board, self.path, self.progress = name, board, path, progress
        self.shown, self.saved = 0, time.monotonic()

    def on_fit_start(self, trainer: lightning.Trainer, module: Any) -> None:
        # The first process reads for all, so that they start at one step whatever their disks hold.
        snapshot = trainer.strategy.broadcast(_read_snapshot(self.path) if trainer.is_global_zero else {})
        if snapshot:
            module.load_state_dict(snapshot["module"])
            trainer.optimizers[0].load_state_dict(snapshot["optimiser"])
            module.kept, module.first = snapshot["kept"], snapshot["step"]

    def on_train_batch_end(self, trainer: Any, module: Any, outputs: Any, stretch: range, index: int) -> None:
        done = stretch.stop
        if not module.reviews_after(done):
            return
        with torch.no_grad():
            figures = {name: float(trainer.strategy.reduce(value)) for name, value in module.latest.items()}
            finite = all(parameter.isfinite().all() for parameter in module.parameters())
            if not (finite and all(map(math.isfinite, figures.values()))):
                raise TorchopeError(
                    f"Training stopped: the loss of the {self.name} was not finite by step {done}. Look for "
                    "extreme values with `torchope inspect`, or try another seed, or ratio=kernel."
                )
            figures |= module.eval().review(done)
            module.train()
        self.board.scalars(self.name, figures, done)
        trainer.callback_metrics.update({name: torch.tensor(value) for name, value in figures.items()})
        for logger in trainer.loggers:
            logger.log_metrics({f"{self.name}/{name}": value for name, value in figures.items()}, done)
        self.progress.advance(done - self.shown)
        self.shown = done
        if module.converged:
            trainer.should_stop, done = True, module.steps
        due = done == module.steps or time.monotonic() - self.saved > SNAPSHOT_SECONDS
        if self.path and trainer.is_global_zero and due:
            # A resumed run will not log these steps again.
            self.board.flush()
            state = {"module": module.state_dict(), "optimiser": trainer.optimizers[0].state_dict()}
            with replacing(self.path) as stream:
                torch.save(state | {"kept": module.kept, "step": done}, stream)
            self.saved = time.monotonic()


def _read_snapshot(path: Path | None) -> dict[str, Any]:
    if path and path.exists():
        # A damaged snapshot costs only the time to train again.
        with contextlib.suppress(Exception):
            return torch.load(path, map_location="cpu", weights_only=True)
    return {}
