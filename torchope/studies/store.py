"""Finished runs, one JSON file each, so that a study resumes and studies share what they have in common."""

import json
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from unittest.mock import patch

from tqdm import tqdm

from torchope import TorchopeError
from torchope.base.files import write_atomically
from torchope.base.hardware import cores

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")

Record = dict[str, Any]
T = TypeVar("T")
_progress = partial(tqdm, unit="run", leave=False, disable=None)


@dataclass(frozen=True)
class Job:
    """A call whose answer is kept under `name`, a relative path that says all that the answer depends on."""

    name: str
    function: Callable[..., Record]
    arguments: tuple = ()


@dataclass(frozen=True)
class Store:
    folder: Path

    def pooled(self, jobs: list[Job]) -> list[Record]:
        """Run on every core that this process may use, one thread to a job."""
        if cores() == 1:
            for job in _progress(self.missing(jobs)):
                self._finish(job)
        return self._gather(jobs, cores(), None)

    def alone(self, jobs: list[Job], *, fresh: bool = False) -> list[Record]:
        """Run one at a time on one thread, each in a new process if `fresh`."""
        return self._gather(jobs, 1, 1 if fresh else None)

    def path(self, job: Job) -> Path:
        return self.folder / "runs" / f"{job.name}.json"

    def read(self, job: Job) -> Record | None:
        try:
            return json.loads(self.path(job).read_bytes())
        except (OSError, ValueError):
            return None

    def missing(self, jobs: list[Job]) -> list[Job]:
        return list({job.name: job for job in jobs if self.read(job) is None}.values())

    def _gather(self, jobs: list[Job], workers: int, lifetime: int | None) -> list[Record]:
        spawn = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(workers, spawn, _follow_parent, max_tasks_per_child=lifetime)
        try:
            # The libraries read these as they load, so the workers have to inherit them.
            with patch.dict(os.environ, dict.fromkeys(THREAD_VARIABLES, "1")):
                futures = [pool.submit(self._finish, job) for job in self.missing(jobs)]
                for future in _progress(as_completed(futures), total=len(futures)):
                    future.result()
        except BrokenProcessPool:
            raise TorchopeError(
                "A worker died, perhaps for want of memory. Finished runs are kept: "
                "run the same command again to carry on."
            ) from None
        finally:
            pool.shutdown(cancel_futures=True)
        return [json.loads(self.path(job).read_bytes()) for job in jobs]

    def _finish(self, job: Job) -> None:
        write_atomically(self.path(job), json.dumps(job.function(*job.arguments)))


def check_replaceable(first: Path, opening: bytes, *others: Path) -> None:
    """A study replaces its files each time. They are its own if the `first` has its `opening`."""
    if not (first.is_file() and first.read_bytes().startswith(opening)):
        for path in filter(Path.exists, (first, *others)):
            raise TorchopeError(
                f"{path} is in the way, and is not torchope's. Move it, or choose another out."
            )


def timed(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """The answer, and the CPU time that it took."""
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def _follow_parent() -> None:
    """End with no traceback on Ctrl-C, and with the parent even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
