"""What a run shows in TensorBoard. Without a folder, or past the first process, it writes nothing."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchope.base.launch import is_first_process

PIXELS = 24


class Board:
    def __init__(self, folder: Path | None) -> None:
        self._writer: Any = None
        if folder and is_first_process():
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(str(folder / "tensorboard"))

    def __enter__(self) -> "Board":
        return self

    def __exit__(self, *_: object) -> None:
        if self._writer:
            self._writer.close()

    def flush(self) -> None:
        if self._writer:
            self._writer.flush()

    def scalars(self, section: str, figures: Mapping[str, float], step: int) -> None:
        for name, value in figures.items() if self._writer else ():
            self._writer.add_scalar(f"{section}/{name}", value, step)

    def histogram(self, tag: str, values: Tensor) -> None:
        if self._writer:
            self._writer.add_histogram(tag, values[:: len(values) // 100_000 + 1].cpu(), 0, bins=50)

    def grid(self, tag: str, ratio: Tensor) -> None:
        """d on a log scale, from dark to bright, with the first row at the bottom. NaN is drawn grey."""
        if self._writer:
            from matplotlib import colormaps

            shade = ratio.clamp_min(1e-3).log().cpu()
            low, high = shade.nan_to_num(torch.inf).min(), shade.nan_to_num(-torch.inf).max()
            shade = ((shade - low) / (high - low + 1e-9)).flip(0)
            large = shade.repeat_interleave(PIXELS, 0).repeat_interleave(PIXELS, 1).numpy()
            colours = colormaps["viridis"].with_extremes(bad="lightgrey")(large)[..., :3]
            self._writer.add_image(tag, colours, 0, dataformats="HWC")

    def summary(self, settings: Mapping[str, Any], figures: Mapping[str, float]) -> None:
        if self._writer:
            shown = {name: "default" if value is None else value for name, value in settings.items()}
            shown = {
                name: ", ".join(value) if isinstance(value, tuple) else value for name, value in shown.items()
            }
            self._writer.add_hparams(shown, dict(figures), run_name=".")
