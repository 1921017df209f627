"""Worker processes of one thread each, which never outlive the process that started them."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

from torchope.base.errors import TorchopeError

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


@contextmanager
def process_pool(workers: int, lifetime: int | None = None) -> Iterator[ProcessPoolExecutor]:
    """A worker is replaced after `lifetime` tasks, if that is given."""
    # The libraries read these as they load, so the workers have to inherit them.
    before = {name: os.environ[name] for name in THREAD_VARIABLES if name in os.environ}
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    pool = ProcessPoolExecutor(
        workers, multiprocessing.get_context("spawn"), _follow_parent, max_tasks_per_child=lifetime
    )
    try:
        yield pool
    except BrokenProcessPool:
        raise TorchopeError(
            "A worker died, perhaps for want of memory. Finished runs are kept: "
            "run the same command again to carry on."
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)
        for name in THREAD_VARIABLES:
            del os.environ[name]
        os.environ.update(before)


def _follow_parent() -> None:
    """End with no traceback on Ctrl-C, and with the parent even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
