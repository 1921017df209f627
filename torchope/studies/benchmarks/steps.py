"""The first latent model and game of a real run, timed under Lightning and again in a bare PyTorch loop."""

import copy
from typing import Any
from unittest.mock import patch

import lightning
import torch

from torchope.latent import LatentModule
from torchope.studies.benchmarks.cases import Case
from torchope.studies.benchmarks.clocks import warm_up
from torchope.studies.store import Record, timed
from torchope.training.steps import Steps


def bare_loop(module: Steps) -> None:
    optimiser: Any = module.configure_optimizers()
    with torch.enable_grad():
        for step in range(module.steps):
            for group in optimiser.param_groups:
                group["lr"] = group["peak"] * module.rate_share(step)
            optimiser.zero_grad()
            module.loss(step).backward()
            optimiser.step()


def step_times(case: Case, seed: int) -> Record:
    """Seconds a step for each module. Lightning's include its set-up and the held-out reviews."""
    record: Record = {}
    fit = lightning.Trainer.fit

    def side_by_side(trainer: lightning.Trainer, module: Steps, *arguments: Any, **options: Any) -> None:
        name = "latent model" if isinstance(module, LatentModule) else "game"
        if name in record:
            return fit(trainer, module, *arguments, **options)
        twin = copy.deepcopy(module)
        _, bare = timed(bare_loop, twin)
        _, seconds = timed(lambda: fit(trainer, module, *arguments, **options))
        pairs = zip(module.parameters(), twin.parameters(), strict=True)
        record[name] = {
            "trainer": seconds / module.steps,
            "bare": bare / module.steps,
            # Zero if the two loops did the same work.
            "weight_gap": max(float((ours - theirs).detach().abs().max()) for ours, theirs in pairs),
        }

    warm_up()
    logs, target = case.drawn(seed)
    with patch.object(lightning.Trainer, "fit", side_by_side):
        case.fit(logs, seed).evaluate(target)
    return record
