"""Finished runs, one JSON file each, so that a suite resumes and suites share what they have in common."""

import json
from collections.abc import Callable
from concurrent.futures import as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torchope.base.files import write_atomically
from torchope.base.hardware import cores
from torchope.studies.pool import process_pool

Record = dict[str, Any]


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
            with process_pool(min(workers, len(missing)), lifetime) as pool:
                done = as_completed([pool.submit(_finish, job, path) for path, job in missing.items()])
                for future in tqdm(done, total=len(missing), unit="run", leave=False, disable=None):
                    future.result()
        return [json.loads(self.path(job).read_bytes()) for job in jobs]


def _finish(job: Job, path: Path) -> None:
    write_atomically(path, json.dumps(job.function(*job.arguments)))
