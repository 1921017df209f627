"""Finished runs, one JSON file each, so that a suite resumes and suites share what they have in common."""

import json
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torchope._errors import TorchopeError
from torchope._files import write_atomically
from torchope._hardware import cores

Record = dict[str, Any]
THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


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

    def _gather(self, jobs: list[Job], workers: int, lifetime: int | None) -> list[Record]:
        if missing := {self.path(job): job for job in jobs if self.read(job) is None}:
            with _pool(min(workers, len(missing)), lifetime) as pool:
                _wait([pool.submit(_finish, job, path) for path, job in missing.items()])
        return [json.loads(self.path(job).read_bytes()) for job in jobs]


def _finish(job: Job, path: Path) -> None:
    write_atomically(path, json.dumps(job.function(*job.arguments)))


def _wait(futures: list) -> None:
    done: Iterable = tqdm(as_completed(futures), total=len(futures), unit="run", leave=False, disable=None)
    try:
        for future in done:
            future.result()
    except BrokenProcessPool:
        raise TorchopeError(
            "A benchmark process died, perhaps for want of memory. Finished runs are kept: "
            "run the same command again to carry on."
        ) from None


@contextmanager
def _pool(workers: int, lifetime: int | None) -> Iterator[ProcessPoolExecutor]:
    # The libraries read these as they load, so the workers have to inherit them.
    before = {name: os.environ[name] for name in THREAD_VARIABLES if name in os.environ}
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    pool = ProcessPoolExecutor(workers, get_context("spawn"), max_tasks_per_child=lifetime)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        for name in THREAD_VARIABLES:
            del os.environ[name]
        os.environ.update(before)
