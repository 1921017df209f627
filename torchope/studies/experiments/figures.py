"""An experiment's figures. figures.mplstyle holds their look."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from torchope.base.files import replacing
from torchope.studies.experiments.plan import Experiment

KINDS = ("png", "svg")
MARK = "Drawn by torchope reproduce"
METHODS = {
    "paper": "Paper's estimator",
    "direct": "Direct method",
    "doubly_robust": "Doubly robust",
    "ips": "IPS",
    "black_box": "Black-Box",
    "neural": "Neural",
}
BOUND = {
    "bound": "Bound",
    "posterior_term": "Posterior term",
    "ratio_term": "Ratio term",
    "imbalance_term": "Imbalance term",
    "size": "Measured |bias|",
}
ACROSS = {"alpha": ("alpha", "α (1 is independent over time)"), "noise": ("asd", "ASD of the posterior")}
# Where a log axis is marked in each decade, by how many times its top exceeds its bottom.
TICKS: dict[int, list[float]] = {300: [1], 5: [1, 2, 5], 0: [1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8]}


def draw(experiment: Experiment, summary: pd.DataFrame, folder: Path) -> list[str]:
    """Write each figure as PNG and SVG in place of an earlier experiment's, and return their names."""
    names = []
    with style.context(Path(__file__).with_suffix(".mplstyle")):
        for name, figure in figures(experiment, summary):
            for kind in KINDS:
                with replacing(folder / f"{name}.{kind}") as stream:
                    figure.savefig(stream, format=kind, metadata={"Date": None, "Description": MARK})
            names.append(name)
    for path in files(folder):
        if path.stem not in names and MARK.encode() in path.read_bytes():
            path.unlink()
    return names


def files(folder: Path) -> list[Path]:
    """Those in the folder that are named as some experiment's figures are."""
    paths = (folder / f"{name}.{kind}" for name in ("estimate", "rmse", "bound", *METHODS) for kind in KINDS)
    return [path for path in paths if path.is_file()]


def figures(experiment: Experiment, summary: pd.DataFrame) -> Iterator[tuple[str, Figure]]:
    if experiment.fault is None:
        for measure in ("estimate", "rmse"):
            yield measure, _comparison(experiment.title, summary, measure)
        return
    for method in summary["method"].unique():
        yield method, _sensitivity(experiment.title, summary, method, *ACROSS[experiment.fault])
    if len(neural := summary[summary["method"] == "neural"]):
        yield "rmse", _together(experiment.title, summary, neural["trajectories"].max())
    if "bound" in summary:
        yield "bound", _bound(experiment.title, summary)


def _comparison(title: str, summary: pd.DataFrame, measure: str) -> Figure:
    figure, axes = _blank(title, "Trajectories", "RMSE" if measure == "rmse" else "Mean estimate")
    usual = _methods(axes, summary, "trajectories", measure)
    axes.set_xscale("log")
    sizes = sorted(set(summary["trajectories"]))
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.set_xticks([], minor=True)
    if measure == "rmse":
        _logarithmic(axes)
    else:
        axes.axhline(summary["truth"].iloc[0], color="0.45", linewidth=0.9, label="True value", zorder=1)
    return _with_legend(figure, f"{usual} repetitions, 95% bands")


def _together(title: str, summary: pd.DataFrame, size: int) -> Figure:
    figure, axes = _blank(title, ACROSS["alpha"][1], "RMSE")
    usual = _methods(axes, summary[summary["trajectories"] == size], "alpha", "rmse")
    _logarithmic(axes)
    return _with_legend(figure, f"{size:,} trajectories, {usual} repetitions, 95% bands")


def _methods(axes: Axes, summary: pd.DataFrame, across: str, up: str) -> int:
    """Draw a curve for each method, and return the usual count of repetitions."""
    usual = summary["repetitions"].iloc[0]
    for method, label in METHODS.items():
        if len(curve := summary[summary["method"] == method]):
            count = curve["repetitions"].iloc[0]
            _curve(axes, curve, across, up, label if count == usual else f"{label} ({count} repetitions)")
    return usual


def _sensitivity(title: str, summary: pd.DataFrame, method: str, across: str, meaning: str) -> Figure:
    figure, axes = _blank(f"{title}: {METHODS[method].lower()}", meaning, "RMSE")
    own = summary[summary["method"] == method]
    for size, curve in own.groupby("trajectories"):
        _curve(axes, curve, across, "rmse", f"{size:,}")
    # One scale for all methods, so that their figures can stand side by side.
    axes.set_ylim(summary["rmse_low"].min() / 1.1, summary["rmse_high"].max() * 1.1)
    _logarithmic(axes)
    return _with_legend(figure, f"Trajectories ({own['repetitions'].iloc[0]} repetitions, 95% bands)", 3)


def _bound(title: str, summary: pd.DataFrame) -> Figure:
    most = summary["trajectories"].max()
    curve = summary[(summary["method"] == "paper") & (summary["trajectories"] == most)]
    curve = curve.assign(size=curve["bias"].abs())
    figure, axes = _blank(f"{title}: the bias bound", ACROSS["alpha"][1], "Reward per step")
    for name, label in BOUND.items():
        # A term that is zero but for rounding has no place on a log scale.
        shown = curve[name].where(curve[name] > 1e-9 * curve["bound"])
        axes.plot(curve["alpha"], shown, label=label, color="black" if name == "size" else None)
    _logarithmic(axes)
    return _with_legend(figure, f"Paper's estimator, {most:,} trajectories")


def _blank(title: str, across: str, up: str) -> tuple[Figure, Axes]:
    axes = (figure := Figure()).add_subplot(xlabel=across, ylabel=up)
    axes.set_title(title, parse_math=False)
    return figure, axes


def _curve(axes: Axes, curve: pd.DataFrame, across: str, up: str, label: str) -> None:
    (line,) = axes.plot(curve[across], curve[up], label=label)
    band = curve[f"{up}_low"], curve[f"{up}_high"]
    axes.fill_between(curve[across], *band, color=line.get_color(), alpha=0.14, linewidth=0)


def _logarithmic(axes: Axes) -> None:
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    marks = next(marks for span, marks in TICKS.items() if high > span * low)
    axes.yaxis.set_major_locator(LogLocator(subs=marks))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _with_legend(figure: Figure, title: str, columns: int = 2) -> Figure:
    figure.legend(loc="outside lower center", ncols=columns, title=title)
    return figure
