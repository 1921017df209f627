"""Where a model works and what it shows meanwhile. None of it is stored in a checkpoint."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torchope.base.errors import TorchopeError
from torchope.base.hardware import hardware_of
from torchope.base.paths import expanded
from torchope.base.settings import Hardware


@dataclass(frozen=True)
class Runtime:
    hardware: Hardware = Hardware()  # noqa: RUF009
    folder: Path | None = None
    progress: bool = False

    @classmethod
    def of(
        cls, trainer: Mapping[str, Any] | None, folder: str | os.PathLike[str] | None, progress: bool
    ) -> "Runtime":
        return cls(hardware_of(trainer or {}), None if folder is None else expanded(folder), progress)

    @property
    def device(self) -> torch.device:
        accelerator = self.hardware.accelerator
        if accelerator == "cpu" or (accelerator == "auto" and not torch.cuda.is_available()):
            return torch.device("cpu")
        if not torch.cuda.is_available():
            raise TorchopeError("This machine has no GPU that torch can use. Set trainer.accelerator=cpu.")
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", os.environ.get("SLURM_LOCALID", "0"))))


@contextmanager
def usual_torch() -> Iterator[None]:
    """Single precision by default and no gradients until asked for, whatever modes the caller has set."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with torch.inference_mode(False), torch.no_grad():
            yield
    finally:
        torch.set_default_dtype(dtype)
