"""Timing: the CPU time of a call, and the wall-clock time of the command."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from torchope.base.errors import TorchopeError
from torchope.base.hardware import cores
from torchope.studies.benchmarks.cases import Case
from torchope.studies.benchmarks.figures import Figure, at_most
from torchope.studies.benchmarks.store import Record, Store
from torchope.studies.pool import THREAD_VARIABLES

T = TypeVar("T")


def timed(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    start = time.process_time()
    return function(*arguments), time.process_time() - start


@cache
def warm_up() -> None:
    """The first fit of a process loads modules, which would count against whichever run came first."""
    case = Case("ward", {"trajectories": 20, "horizon": 20}, {"latent_steps": 2, "ratio_steps": 2})
    logs = case.world.simulate(0)
    case.fit(logs, 0).evaluate(case.one_target(logs, 0))


def command_time(store: Store, case: Case, limit: float) -> Figure:
    (record,) = store.alone([case.job(_command, 0, kind="command")])
    detail = f"cores: {record['cores']}"
    return at_most(f"Seconds for `torchope train env={case.env}`", record["seconds"], limit, detail)


def _command(case: Case, seed: int) -> Record:
    environment = {name: value for name, value in os.environ.items() if name not in THREAD_VARIABLES}
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "torchope", "train", f"env={case.env}", f"seed={seed}", "out=run"]
        start = time.perf_counter()
        done = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=scratch)
        seconds = time.perf_counter() - start
    if done.returncode:
        cause = (done.stderr.strip().splitlines() or [f"exit status {done.returncode}"])[-1]
        raise TorchopeError(f"torchope train env={case.env} failed, so it has no time: {cause}")
    return {"seconds": seconds, "cores": cores()}
