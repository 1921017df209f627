"""One picture from the runs of `peers` and `coverage`: is it right, is it honest, is it fast."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Picture
from matplotlib.ticker import FuncFormatter, NullFormatter

from torchope.base.files import replacing
from torchope.studies.benchmarks.cases import Case
from torchope.studies.benchmarks.coverage import KINDS
from torchope.studies.benchmarks.figures import Figure
from torchope.studies.benchmarks.peers import comparison as peers
from torchope.studies.benchmarks.trials import Sample, samples
from torchope.studies.store import Store

STYLE = Path(__file__).parents[1] / "experiments" / "figures.mplstyle"
OURS, THEIRS = "#0072B2", "0.6"
Field = dict[str, list[peers.Point]]  # by world: ours, and then the rivals'


def measure(store: Store, seeds: int | None) -> list[Figure]:
    worlds = [world for world, _ in peers.TIME_SHARES]
    errors = {world.env: _field(store, world, seeds or peers.CONFOUNDED_SEEDS, True) for world in worlds}
    times = {
        world.env: _field(store, world.changed(confounding=0), seeds or peers.SEEDS, False)
        for world in worlds
    }
    draw(errors, samples(store, KINDS, seeds, paired=True), times, store.folder / "overview.png")
    return [Figure("The picture", None, "overview.png")]


def _field(store: Store, world: Case, seeds: int, confounded: bool) -> list[peers.Point]:
    """Without confounding only the best rival is shown, with the time that `peers` judges."""
    case, (_, rivals) = world.using(**peers.OBJECTIVE), peers.rivals_on(store, world, seeds, confounded)
    points = sorted(rivals, key=peers.ERROR)
    if points and not confounded:
        points = [peers.timed_best(store, case, rivals, seeds)]
    return [replace(peers.our_point(store, case, {}, seeds), name="torchope"), *points]


def draw(errors: Field, kinds: list[Sample], times: Field, path: Path) -> None:
    with style.context(STYLE):
        picture = Picture(figsize=(10, 3.3), dpi=150)
        right, honest, fast = picture.subplots(1, 3)
        _bars(right, errors, "error", "Is it right?", "RMSE on confounded logs")
        right.set_xscale("log")
        right.xaxis.set(
            major_formatter=FuncFormatter(lambda at, _: f"{at:g}"), minor_formatter=NullFormatter()
        )
        _coverage(honest, kinds)
        _bars(fast, times, "seconds", "Is it fast?", "CPU seconds, unconfounded")
        with replacing(path) as stream:
            picture.savefig(stream, format="png", dpi=150)


def _bars(axes: Axes, field: Field, measure: str, title: str, label: str) -> None:
    rows = [
        (f"{world}: {point.name}", point, not place)
        for world in field
        for place, point in enumerate(field[world])
    ]
    colours = [OURS if ours else THEIRS for _, _, ours in rows]
    bars = axes.barh(
        [name for name, _, _ in rows], [getattr(point, measure) for _, point, _ in rows], color=colours
    )
    axes.bar_label(bars, fmt="{:.2g}", padding=2)
    axes.set(title=title, xlabel=label, xmargin=0.15)
    axes.invert_yaxis()


def _coverage(axes: Axes, kinds: list[Sample]) -> None:
    hits = [[one.covered for one in sample.independent()] for sample in kinds]
    shares, runs = np.array([np.mean(own) for own in hits]), np.array([len(own) for own in hits])
    names = [f"{sample.case.env}, {count} runs" for sample, count in zip(kinds, runs, strict=True)]
    chance = 196 * (shares * (1 - shares) / runs) ** 0.5
    axes.errorbar(100 * shares, names, xerr=chance, fmt="o", color=OURS, fillstyle="full")
    axes.axvline(95, color=THEIRS, linestyle="--", marker="")
    axes.set(title="Is it honest?", xlabel="95% intervals that hold the truth, %", ymargin=0.2)
    axes.set_xlim(min(80, axes.get_xlim()[0]), 100.5)
    axes.invert_yaxis()
