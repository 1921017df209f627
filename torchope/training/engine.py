"""Lightning's trainer, set up so that it says nothing and leaves the calling program as it was."""

import contextlib
import logging
import os
import signal
import warnings
from collections.abc import Iterator
from unittest.mock import patch

import lightning
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment, SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy

from torchope.base.errors import TorchopeError
from torchope.base.hardware import processes
from torchope.base.launch import launch
from torchope.base.runtime import Runtime


def run(module: lightning.LightningModule, runtime: Runtime, callback: lightning.Callback) -> None:
    with _quiet(), _interruptible(), _generators_untouched():
        cluster = _cluster(runtime)
        with _slurm_unseen():
            _trainer(runtime, callback, cluster).fit(module)


def _trainer(
    runtime: Runtime, callback: lightning.Callback, cluster: ClusterEnvironment | None
) -> lightning.Trainer:
    hardware = runtime.hardware
    alone = processes(hardware) == 1
    for key, given, kind in (
        ("callbacks", runtime.callbacks, lightning.Callback),
        ("logger", runtime.loggers, Logger),
    ):
        if not all(isinstance(own, kind) for own in given):
            raise TorchopeError(
                f"trainer.{key} takes instances of Lightning's {kind.__name__}, not {given!r}."
            )
    try:
        return lightning.Trainer(
            accelerator=runtime.device.type,
            devices=hardware.devices,
            num_nodes=hardware.num_nodes,
            # Buffers hold the logs' states, which every process has already. Each loss reaches every weight.
            strategy="auto"
            if alone
            else DDPStrategy(
                broadcast_buffers=False, find_unused_parameters=hardware.strategy.endswith("true")
            ),
            plugins=cluster,
            max_epochs=1,
            callbacks=[callback, *runtime.callbacks],
            logger=list(runtime.loggers) or False,
            barebones=not (runtime.callbacks or runtime.loggers),
            enable_checkpointing=any(isinstance(own, Checkpoint) for own in runtime.callbacks),
            enable_progress_bar=any(isinstance(own, ProgressBar) for own in runtime.callbacks),
            enable_model_summary=False,
            use_distributed_sampler=False,
        )
    except (ValueError, MisconfigurationException) as error:
        raise TorchopeError(
            f"Lightning refuses these trainer settings. {' '.join(str(error).split())}"
        ) from None


class _Srun(SLURMEnvironment):
    """srun's tasks, however they were asked for. `check_launch` has compared them with the trainer."""

    def __init__(self, tasks: int) -> None:
        # A run resumes from its own snapshots, and whether to queue it again is the user's choice.
        with _slurm_unseen():
            super().__init__(auto_requeue=False)
        self.tasks = tasks

    def world_size(self) -> int:
        return self.tasks

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass


def _cluster(runtime: Runtime) -> ClusterEnvironment | None:
    """None leaves it to Lightning, which joins torchrun's or an MPI's processes, or starts its own."""
    if processes(runtime.hardware) == 1:
        # A lone process in a cluster's job is no rank of that job.
        return LightningEnvironment()
    found = launch()
    return _Srun(found.processes) if found and found.by == "srun" else None


@contextlib.contextmanager
def _slurm_unseen() -> Iterator[None]:
    """Where it detects SLURM, Lightning loads any stray hpc_ckpt_N.ckpt, and starts no process itself."""
    tasks = os.environ.pop("SLURM_NTASKS", None)
    try:
        yield
    finally:
        if tasks is not None:
            os.environ["SLURM_NTASKS"] = tasks


@contextlib.contextmanager
def _generators_untouched() -> Iterator[None]:
    """Lightning starts CUDA to save its generators, even on the CPU. Under DDP it may reseed them."""
    with (
        patch("lightning.pytorch.trainer.trainer.isolate_rng", contextlib.nullcontext, create=True),
        patch("lightning.pytorch.strategies.ddp.reset_seed", lambda: None, create=True),
    ):
        yield


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Lightning answers Ctrl-C by exiting and ignoring the next one, and SIGTERM by exiting with status 0."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise SystemExit(error.code or 128 + signal.SIGTERM) from None
        signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning", "lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
