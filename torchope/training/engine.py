"""Lightning's trainer, set up so that it says nothing and leaves the calling program as it was."""

import contextlib
import logging
import signal
import warnings
from collections.abc import Iterator

import lightning
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from torchope.base.errors import TorchopeError
from torchope.base.hardware import processes
from torchope.base.runtime import Runtime


def run(module: lightning.LightningModule, runtime: Runtime, callback: lightning.Callback) -> None:
    with _quiet(), _interruptible():
        _trainer(runtime, callback).fit(module)


def _trainer(runtime: Runtime, callback: lightning.Callback) -> lightning.Trainer:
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
            # A lone process in a cluster's job is no rank of that job.
            plugins=[LightningEnvironment()] if alone else None,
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
