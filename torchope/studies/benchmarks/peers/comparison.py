"""Error against time, beside d3rlpy and SCOPE-RL on the same logs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from statistics import fmean
from typing import Any

from torchope import TorchopeError
from torchope.studies.benchmarks.cases import DRIFT, WARD, Case
from torchope.studies.benchmarks.figures import Figure, at_most, noted, number, root_mean_square
from torchope.studies.benchmarks.peers.runs import GIVEN_PROXIES, LENGTHS, curves, retimed, solved
from torchope.studies.benchmarks.trials import timed_sample
from torchope.studies.store import Record, Store

# Without confounding the errors are close, and it takes more seeds to rank them.
SEEDS, CONFOUNDED_SEEDS, TIMED_SEEDS = 10, 4, 4
OBJECTIVE: dict[str, Any] = {"objective": "discounted", "gamma": 0.9}
TIME_SHARES = ((WARD, 0.1), (DRIFT, 0.1))
CASES = ("unconfounded", "confounded")
# A curve that has levelled off has its lowest point anywhere, so a peer's clock stops once it is this near.
NEAR = 1.1
ERROR = attrgetter("error")


@dataclass(frozen=True)
class Point:
    """An estimator's RMSE over the seeds, and its mean CPU time."""

    name: str
    error: float
    seconds: float
    steps: int = 0  # of a peer's training
    warned: int = 0  # of our runs


def measure(store: Store, seeds: int | None, cases: Sequence[str] = (), kernel: bool = False) -> list[Figure]:
    figures = []
    for world, share in TIME_SHARES:
        if "unconfounded" in (cases or CASES):
            figures += _contest(store, world.changed(confounding=0), seeds or SEEDS, share)
        if "confounded" in (cases or CASES):
            figures += _contest(store, world, seeds or CONFOUNDED_SEEDS, None)
    return figures


def _contest(store: Store, world: Case, seeds: int, time_share: float | None) -> list[Figure]:
    """Judged on time if there is a `time_share`, and otherwise, with confounding, on error."""
    case = world.using(**OBJECTIVE)
    figures, rivals = rivals_on(store, world, seeds, confounded=not time_share)
    ours = our_point(store, case, {}, seeds)
    naive = [our_point(store, case, {"latent": "none"}, seeds)] if time_share else []
    figures += [_described(world, point) for point in (*rivals, *naive, ours)]
    if not rivals:
        return figures
    best = timed_best(store, case, rivals, seeds) if time_share else min(rivals, key=ERROR)
    return [*figures, verdict(f"{world}: our defaults", ours, best, time_share)]


def timed_best(store: Store, case: Case, rivals: dict[Point, str], seeds: int) -> Point:
    """The rival with the least error, with the time that is judged."""
    best = min(rivals, key=ERROR)
    return replace(best, seconds=retimed(store, case, rivals[best], min(seeds, TIMED_SEEDS), best.steps))


def rivals_on(
    store: Store, world: Case, seeds: int, confounded: bool
) -> tuple[list[Figure], dict[Point, str]]:
    """The peers that would not run, and the others' estimators, each with its package."""
    case, failed = world.using(**OBJECTIVE), []
    rivals: dict[Point, str] = {}
    for peer in (*LENGTHS, GIVEN_PROXIES) if confounded else LENGTHS:
        records = curves(store, case, peer, seeds)
        if failure := next((record["failure"] for record in records if "failure" in record), None):
            failed.append(Figure(f"{world}: {peer}", None, f"would not run: {failure}"))
        else:
            rivals |= dict.fromkeys(best_points(records), peer)
    if confounded:
        rivals |= dict.fromkeys(best_points(solved(store, case, seeds)), "least squares")
    return failed, rivals


def _described(world: Case, point: Point) -> Figure:
    detail = f"{number(point.seconds)} s" + (f", {point.steps:,} steps" if point.steps else "")
    detail += f", {point.warned} warned" if point.warned else ""
    return noted(f"{world}: RMSE of {point.name}", point.error, detail)


def best_points(records: list[Record]) -> list[Point]:
    """Each of a peer's estimators at the training length that, knowing the truth, suits all runs best."""
    points = []
    for name in records[0]["curve"][0]["estimates"]:
        curve = [_point(records, name, index) for index in range(len(records[0]["curve"]))]
        lowest = min((point.error for point in curve if math.isfinite(point.error)), default=math.inf)
        first = next((point for point in curve if point.error <= NEAR * lowest), curve[-1])
        points.append(replace(first, error=lowest))
    return points


def _point(records: list[Record], name: str, index: int) -> Point:
    readings = [(record["curve"][index], record["truth"]) for record in records]
    error = root_mean_square(reading["estimates"][name] - truth for reading, truth in readings)
    return Point(name, error, fmean(reading["seconds"] for reading, _ in readings), readings[0][0]["steps"])


def verdict(name: str, ours: Point, best: Point, time_share: float | None) -> Figure:
    if time_share is None:
        return at_most(f"{name}, error / best peer's", ours.error / best.error, 1 / 10)
    times = f"{number(ours.seconds)} s / {number(best.seconds)} s"
    figure = at_most(f"{name}, time / best peer's", ours.seconds / best.seconds, time_share, times)
    if ours.error <= best.error:
        return figure
    return replace(figure, value=None, measured=f"its error not reached ({times})", met=False)


def our_point(store: Store, case: Case, settings: dict[str, Any], seeds: int) -> Point:
    sample = timed_sample(store, case.using(**settings), seeds, paired=0)
    if sample.refusals:
        raise TorchopeError(sample.refusals[0])
    name = " ".join(["torchope", *(f"{key}={value}" for key, value in settings.items())])
    warned = sum(bool(outcome.warnings) for outcome in sample.outcomes())
    return Point(f"`{name}`", sample.rmse(), sample.seconds, warned=warned)
