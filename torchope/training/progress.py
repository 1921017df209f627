"""One progress bar over any number of trainings."""

import sys
import time

from tqdm.auto import tqdm

from torchope.base.launch import is_first_process

PATIENCE = 30.0  # seconds, after which work that shows no bar says how to get one
HINT = (
    "torchope is still working on the {}. To follow it, pass progress=True; to hear nothing, progress=False."
)


class Progress:
    """Its total grows as more work turns out to be needed. `shown` is None if the user did not say."""

    def __init__(self, name: str, shown: bool | None) -> None:
        self.name, self.shown, self.began = name, shown if is_first_process() else False, time.monotonic()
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
        elif self.shown is None and time.monotonic() - self.began > PATIENCE:
            print(HINT.format(self.name), file=sys.stderr)
            self.shown = False
