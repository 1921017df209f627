"""One progress bar over any number of trainings."""

import logging
import math
import sys
import time

from tqdm.auto import tqdm

from torchope.base.launch import is_first_process

PATIENCE = 30.0  # seconds, after which work that shows no bar says how to get one
HINT = "torchope is still working on the %s. To follow it, pass progress=True."


class Progress:
    """Its total grows as more work turns out to be needed."""

    def __init__(self, name: str, shown: bool) -> None:
        self.name, self.shown = name, shown and is_first_process()
        self.due = time.monotonic() + PATIENCE if is_first_process() else math.inf
        self._bar: tqdm | None = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.total = self._bar.n
            self._bar.close()

    def extend(self, steps: int, doing: str = "") -> None:
        """Whatever was left of the earlier work is no longer needed."""
        if not self.shown:
            return
        if self._bar is None:
            # In a log file, a bar is a new line each time.
            self._bar = tqdm(desc=self.name, total=steps, mininterval=0.5 if sys.stderr.isatty() else 10)
        self._bar.total = self._bar.n + steps
        self._bar.set_postfix_str(doing, refresh=False)

    def advance(self, steps: int) -> None:
        if self._bar is not None:
            self._bar.update(steps)
        elif time.monotonic() > self.due:
            logging.getLogger("torchope").warning(HINT, self.name)
            self.due = math.inf
