"""Runs spread over every core that this process may use, one thread to a run."""

from collections.abc import Callable, Iterator
from concurrent.futures import as_completed
from contextlib import contextmanager

from torchope.base.hardware import cores
from torchope.studies.experiments.measuring import Record, measure
from torchope.studies.experiments.plan import Run
from torchope.studies.pool import process_pool

Workers = Callable[[list[Run]], Iterator[tuple[Run, Record]]]


@contextmanager
def workers() -> Iterator[Workers]:
    """A function that measures runs, and yields each as it finishes."""
    if cores() == 1:
        yield lambda runs: ((run, measure(run)) for run in runs)
        return
    with process_pool(cores()) as pool:

        def finished(runs: list[Run]) -> Iterator[tuple[Run, Record]]:
            futures = {pool.submit(measure, run): run for run in runs}
            return ((futures[future], future.result()) for future in as_completed(futures))

        yield finished
