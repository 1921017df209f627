"""Where a model works and what it shows meanwhile. None of it is stored in a checkpoint."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchope.base.errors import TorchopeError
from torchope.base.hardware import ATTACHMENTS, hardware_of, processes
from torchope.base.launch import local_rank
from torchope.base.paths import expanded
from torchope.base.settings import Hardware, check_names

# A module to copy, or a function that makes one from its number of inputs.
Network = nn.Module | Callable[[int], nn.Module]
NETWORKS = ("ratio", "critic", "encoder", "embedding", "values", "history")


@dataclass(frozen=True)
class Runtime:
    hardware: Hardware = Hardware()  # noqa: RUF009
    folder: Path | None = None
    progress: bool = False
    networks: Mapping[str, Network] = field(default_factory=dict)  # the user's own
    callbacks: Sequence[Any] = ()
    loggers: Sequence[Any] = ()
    evaluation: int = field(default=1, kw_only=True)  # its place among those in the folder

    @classmethod
    def of(
        cls,
        trainer: Mapping[str, Any] | None,
        folder: str | os.PathLike[str] | None,
        progress: bool,
        networks: Mapping[str, Network] | None,
    ) -> "Runtime":
        hardware, networks = hardware_of(trainer or {}), networks or {}
        if not isinstance(networks, Mapping):
            raise TorchopeError(f"networks must be a dictionary with any of {', '.join(NETWORKS)}.")
        check_names(networks, NETWORKS, "networks")
        given = ((trainer or {}).get(name) or [] for name in ATTACHMENTS)
        attached = (own if isinstance(own, list | tuple) else [own] for own in given)
        own = {role: network for role, network in networks.items() if network is not None}
        return cls(hardware, None if folder is None else expanded(folder), progress, own, *attached)

    @property
    def device(self) -> torch.device:
        accelerator = self.hardware.accelerator
        if accelerator == "cpu" or (accelerator == "auto" and not torch.cuda.is_available()):
            return torch.device("cpu")
        if not torch.cuda.is_available():
            raise TorchopeError("This machine has no GPU that torch can use. Set trainer.accelerator=cpu.")
        return torch.device("cuda", local_rank() if processes(self.hardware) > 1 else 0)


@contextmanager
def usual_torch() -> Iterator[None]:
    """Float32 on the CPU by default and no gradients until asked for, whatever modes the caller has set."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            torch.autocast("cpu", enabled=False),
            torch.autocast("cuda", enabled=False),
            # A device's context slows every call, so it is entered only to undo another.
            nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"),
        ):
            yield
    finally:
        torch.set_default_dtype(dtype)


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """The host's generator and any `device`'s, started from the seed and then left as the caller had them."""
    gpus = [device] if device and device.type == "cuda" else []
    with torch.random.fork_rng(gpus, device_type="cuda"):
        # torch.manual_seed would reach every GPU.
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu.index].manual_seed(seed)
        yield
