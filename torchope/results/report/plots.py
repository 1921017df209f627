"""Where each mark goes, in percent of its plot, so that text keeps its size on a phone."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from torchope.results import wording
from torchope.results.document import Document

MOST_ACTIONS, MOST_POINTS = 12, 200


@dataclass(frozen=True)
class Axis:
    low: float
    high: float

    @classmethod
    def around(cls, values: Iterable[float | None], margin: float = 0.06) -> "Axis":
        known = [value for value in values if value is not None] or [0.0]
        low, high = min(known), max(known)
        if high - low <= 1e-9 * max(abs(low), abs(high), 1e-90):
            return cls(low - (abs(low) or 1) / 2, high + (abs(high) or 1) / 2)
        return cls(low - margin * (high - low), high + margin * (high - low))

    def at(self, value: float) -> float:
        return round(min(max(100 * (value - self.low) / (self.high - self.low), 0), 100), 2)

    def span(self, low: float | None, high: float | None) -> tuple[float, float]:
        """An unbounded end runs to the edge."""
        return 0 if low is None else self.at(low), 100 if high is None else self.at(high)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        """Two to five round values, each with its place."""
        rough = (self.high - self.low) / 4.5
        unit = 10.0 ** math.floor(math.log10(rough))
        step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough)
        multiples = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return [(self.at(multiple * step), f"{multiple * step:z.8g}") for multiple in multiples]


def values_axis(document: Document) -> Axis:
    """It holds the intervals whole, and the unadjusted values unless they would squash those into a dot."""
    entries = wording.with_logging(document)
    main = [end for entry in entries for end in (entry["estimate"], entry.get("truth"), *entry["interval"])]
    core, others = Axis.around(main, margin=10), map(wording.unadjusted, entries)
    return Axis.around([*main, *(end for end in others if end is not None and core.low <= end <= core.high)])


def balance_axis(document: Document) -> Axis:
    return Axis.around(
        [0, 0.2, *(column[when] for column in document["balance"] for when in ("before", "after"))], 0.02
    )


def histogram(edges: list[float], counts: list[float]) -> tuple[Axis, list[dict[str, float]]]:
    """Heights are logarithmic, because the few rows in the tail are the ones that matter."""
    axis, tallest, bars = Axis.around(edges, margin=0.02), math.log1p(max(counts, default=0)), []
    for left, right, count in zip(edges, edges[1:], counts, strict=False):
        if count > 0 and left is not None and right is not None:
            width = round(max(axis.at(right) - axis.at(left), 0.6), 2)
            height = round(max(100 * math.log1p(count) / tallest, 2), 2)
            bars.append({"left": axis.at(left), "width": width, "height": height, "count": count})
    return axis, bars


def action_rows(actions: list[object], shares: list[list[float | None]]) -> list[tuple[str, list[float]]]:
    """Each action's share in each column. Past MOST_ACTIONS, the rarest are summed in one row."""
    rows = [(str(name), [column[index] or 0.0 for column in shares]) for index, name in enumerate(actions)]
    if len(rows) <= MOST_ACTIONS:
        return rows
    order = sorted(range(len(rows)), key=lambda index: -max(rows[index][1]))
    common, rare = sorted(order[: MOST_ACTIONS - 1]), order[MOST_ACTIONS - 1 :]
    rest = [sum(column) for column in zip(*(rows[index][1] for index in rare), strict=True)]
    return [*(rows[index] for index in common), (f"{len(rare)} others", rest)]


@dataclass(frozen=True)
class Bands:
    """A plot of each policy's range, which widens from left to right."""

    ticks: list[tuple[float, str]]  # across
    up: Axis
    outlines: list[str]  # the corners of each policy's band
    marks: list[float]  # places across that get a line
    lines: Sequence[str] = ()  # the points of a line within each band


def error_bands(policies: list[Document]) -> Bands:
    curves = [policy["sensitivity"] for policy in policies]
    across = Axis.around([100 * error for curve in curves for error in curve["errors"]], margin=0)
    places = [[across.at(100 * error) for error in curve["errors"]] for curve in curves]
    return _bands(curves, places, [(place, f"{label}%") for place, label in across.ticks], [])


def strength_bands(policies: list[Document], pairs: list[Document]) -> Bands:
    """On a logarithmic scale, with a line where the first of `pairs` could reverse."""
    curves = [policy["bounds_by_strength"] for policy in policies]
    strengths = curves[0]["strengths"]
    across = Axis(0, math.log(strengths[-1]))
    ticks = [(across.at(math.log(own)), f"{own:g}") for own in (1, 1.5, 2, 3, 5) if own <= strengths[-1]]
    least = min((pair["reversing_strength"] or math.inf for pair in pairs), default=math.inf)
    marks = [across.at(math.log(least))] if 1 < least <= strengths[-1] else []
    return _bands(curves, [[across.at(math.log(own)) for own in strengths]] * len(curves), ticks, marks)


def curve_bands(entries: list[Document]) -> Bands:
    """Each curve starts from nothing at step 0."""
    steps = len(entries[0]["curve"])
    origin: Document = {"step": 0, "estimate": 0.0, "band": [0.0, 0.0]}
    curves = [[origin, *entry["curve"][:: -(steps // MOST_POINTS + 1)][::-1]] for entry in entries]
    across = Axis(0, steps)
    places = [across.at(point["step"]) for point in curves[0]]
    ends = [
        {"low": [point["band"][0] for point in curve], "high": [point["band"][1] for point in curve]}
        for curve in curves
    ]
    bands = _bands(ends, [places] * len(curves), [tick for tick in across.ticks if "." not in tick[1]], [])
    heights = [[100 - bands.up.at(point["estimate"]) for point in curve] for curve in curves]
    lines = [" ".join(f"{x:g},{y:g}" for x, y in zip(places, line, strict=True)) for line in heights]
    return replace(bands, lines=lines)


def _bands(
    curves: list[Document], places: list[list[float]], ticks: list[tuple[float, str]], marks: list[float]
) -> Bands:
    up = Axis.around([end for curve in curves for end in curve["low"] + curve["high"]])
    outlines = []
    for curve, own in zip(curves, places, strict=True):
        lows, highs = zip(*map(up.span, curve["low"], curve["high"]), strict=True)
        corners = [*zip(own, highs, strict=True), *reversed([*zip(own, lows, strict=True)])]
        outlines.append(" ".join(f"{x:g},{100 - y:g}" for x, y in corners))
    return Bands(ticks, up, outlines, marks)
