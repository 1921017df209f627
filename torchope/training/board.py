"""What a run shows in TensorBoard. Without a folder, or past the first process, it writes nothing."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchope.base.files import write_atomically
from torchope.base.launch import is_first_process

PIXELS = 24
# A figure whose name ends so goes to a run of its own, which TensorBoard draws in the same chart.
CLOSED_FORM = "_of_closed_form"


def evaluation_number(folder: Path, fingerprint: str) -> int:
    """An evaluation's place among those of a folder, from 1. One that is resumed keeps its place."""
    path = folder / "tensorboard" / "evaluations.txt"
    known = path.read_text().split() if path.exists() else []
    if fingerprint not in known:
        known.append(fingerprint)
        if is_first_process():
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, "\n".join(known))
    return known.index(fingerprint) + 1


class Board:
    """The tags of each `evaluation` after the first begin with its number."""

    def __init__(self, folder: Path | None, evaluation: int = 1) -> None:
        self._folder = folder / "tensorboard" if folder and is_first_process() else None
        self._prefix = f"evaluation {evaluation}: " if evaluation > 1 else ""
        self._writers: dict[str, Any] = {}

    def __enter__(self) -> "Board":
        return self

    def __exit__(self, *_: object) -> None:
        for writer in self._writers.values():
            writer.close()

    def _writer(self, run: str = "") -> Any:
        from torch.utils.tensorboard import SummaryWriter

        assert self._folder
        if run not in self._writers:
            self._writers[run] = SummaryWriter(str(self._folder / run))
        return self._writers[run]

    def flush(self) -> None:
        for writer in self._writers.values():
            writer.flush()

    def scalars(self, section: str, figures: Mapping[str, float], step: int) -> None:
        for name, value in figures.items() if self._folder else ():
            writer = self._writer("closed form" if name.endswith(CLOSED_FORM) else "")
            writer.add_scalar(f"{self._prefix}{section}/{name.removesuffix(CLOSED_FORM)}", value, step)

    def histogram(self, tag: str, values: Tensor) -> None:
        if self._folder:
            sample = values[:: len(values) // 100_000 + 1].cpu()
            self._writer().add_histogram(self._prefix + tag, sample, 0, bins=50)

    def grid(self, tag: str, ratio: Tensor) -> None:
        """d on a log scale, from dark to bright, with the first row at the bottom. NaN is drawn grey."""
        if self._folder:
            from matplotlib import colormaps

            shade = ratio.clamp_min(1e-3).log().cpu()
            low, high = shade.nan_to_num(torch.inf).min(), shade.nan_to_num(-torch.inf).max()
            shade = ((shade - low) / (high - low + 1e-9)).flip(0)
            large = shade.repeat_interleave(PIXELS, 0).repeat_interleave(PIXELS, 1).numpy()
            colours = colormaps["viridis"].with_extremes(bad="lightgrey")(large)[..., :3]
            self._writer().add_image(self._prefix + tag, colours, 0, dataformats="HWC")

    def summary(self, settings: Mapping[str, Any], figures: Mapping[str, float]) -> None:
        if self._folder:
            shown = {name: "default" if value is None else value for name, value in settings.items()}
            shown = {
                name: ", ".join(value) if isinstance(value, tuple) else value for name, value in shown.items()
            }
            figures = {self._prefix + name: value for name, value in figures.items()}
            # TensorBoard takes one set of settings from a run.
            self._writer().add_hparams(shown, figures, run_name=self._prefix.removesuffix(": ") or ".")
