"""Timing a run in this process, and the command in another."""

import os
import subprocess
import sys
import tempfile
import time
from functools import cache
from typing import Any

from torchope import TorchopeError
from torchope.studies.benchmarks.cases import Case
from torchope.studies.store import THREAD_VARIABLES


@cache
def warm_up() -> None:
    """The first fit of a process loads modules, which would count against whichever run came first."""
    case = Case("ward", {"trajectories": 20, "horizon": 20}, {"latent_steps": 2, "ratio_steps": 2})
    logs, target = case.drawn(0)
    case.fit(logs, 0).evaluate(target)


def failure_of(*command: object, **options: Any) -> str | None:
    """Run a program, and return its last words if it fails."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    lines = (done.stderr or done.stdout).strip().splitlines() or [f"exit status {done.returncode}"]
    return lines[-1].rstrip(".") if done.returncode else None


def wall_time(*arguments: object) -> float:
    """Of a new Python, from its start to its exit, on every core."""
    environment = {name: value for name, value in os.environ.items() if name not in THREAD_VARIABLES}
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        if cause := failure_of(sys.executable, *arguments, env=environment, cwd=scratch):
            raise TorchopeError(f"python {' '.join(map(str, arguments))} failed, so it has no time: {cause}.")
        return time.perf_counter() - start
