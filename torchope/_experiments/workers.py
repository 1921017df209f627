"""Runs spread over every core that this process may use, one thread to a run."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

from torchope._errors import TorchopeError
from torchope._experiments.measuring import Record, measure
from torchope._experiments.plan import Run
from torchope._hardware import cores

Workers = Callable[[list[Run]], Iterator[tuple[Run, Record]]]


@contextmanager
def workers() -> Iterator[Workers]:
    """A function that measures runs, and yields each as it finishes."""
    if cores() == 1:
        yield lambda runs: ((run, measure(run)) for run in runs)
        return
    for library in ("OMP", "MKL", "OPENBLAS"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    pool = ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn"), _obey_parent)

    def finished(runs: list[Run]) -> Iterator[tuple[Run, Record]]:
        futures = {pool.submit(measure, run): run for run in runs}
        return ((futures[future], future.result()) for future in as_completed(futures))

    try:
        yield finished
    except BrokenProcessPool:
        raise TorchopeError(
            "A worker died, perhaps short of memory. Run the same command again: finished runs are kept."
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _obey_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
