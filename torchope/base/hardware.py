"""Which trainer settings can work. It loads no torch, so the command refuses the others at once."""

import ctypes
import os
import sys
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from torchope.base.errors import TorchopeError
from torchope.base.launch import check_launch
from torchope.base.settings import Hardware, check_names

# Apple's GPUs and TPUs lack the float64 that the solves need.
ACCELERATORS = ("cpu", "cuda", "gpu", "auto")
# Every process must hold the whole model and outlive its training, which rules out sharding and spawning.
STRATEGIES = ("auto", "ddp", "ddp_find_unused_parameters_true")
# What a user may attach to the trainer, beside its hardware.
ATTACHMENTS = ("callbacks", "logger")


def hardware_of(trainer: Mapping[str, Any]) -> Hardware:
    known = [*(field.name for field in fields(Hardware)), *ATTACHMENTS]
    if not isinstance(trainer, Mapping):
        raise TorchopeError(f"trainer must be a dictionary with any of {', '.join(known)}.")
    check_names(trainer, known, "trainer")
    hardware = Hardware(**{name: value for name, value in trainer.items() if name not in ATTACHMENTS})
    _check(hardware)
    return hardware


def _check(hardware: Hardware) -> None:
    for name, choices in (("accelerator", ACCELERATORS), ("strategy", STRATEGIES)):
        if (value := getattr(hardware, name)) not in choices:
            raise TorchopeError(f"trainer.{name} cannot be {value!r}. Choose one of: {', '.join(choices)}.")
    for name in ("devices", "num_nodes"):
        if type(value := getattr(hardware, name)) is not int or value < 1:
            raise TorchopeError(f"trainer.{name} must be a whole number, 1 or more, not {value!r}.")
    check_launch(hardware)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def processes(hardware: Hardware) -> int:
    return hardware.devices * hardware.num_nodes


def peak_bytes() -> int:
    """The most memory that this process has held."""
    if sys.platform == "win32":
        # PROCESS_MEMORY_COUNTERS: two 32-bit fields, then eight sizes of which the peak is the first.
        counters = (ctypes.c_uint64 * 9)()
        this_process = ctypes.c_void_p(-1)
        if not ctypes.windll.psapi.GetProcessMemoryInfo(this_process, counters, ctypes.sizeof(counters)):
            raise ctypes.WinError()
        return counters[1]
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
