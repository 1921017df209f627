"""Error against time, beside d3rlpy and SCOPE-RL on the same logs."""

import math
from dataclasses import dataclass
from statistics import fmean

from torchope._benchmarks.cases import DRIFT, WARD, Case
from torchope._benchmarks.clocks import timed, warm_up
from torchope._benchmarks.figures import Figure, at_most, noted, number, root_mean_square
from torchope._benchmarks.peers_runs import LENGTHS, curves
from torchope._benchmarks.store import Record, Store

# With confounding the peers' error is nearly all bias, which fewer seeds can measure.
SEEDS = {False: 4, True: 2}
TIME_SHARES = ((WARD, 1 / 10), (DRIFT, 1 / 3))
OURS: tuple[dict[str, str], ...] = ({}, {"ratio": "kernel"}, {"latent": "none", "ratio": "kernel"})
# A curve that has levelled off has its lowest point anywhere, so a peer's clock stops once it is this near.
NEAR = 1.1


@dataclass(frozen=True)
class Point:
    """An estimator's RMSE over the seeds, and its mean CPU time."""

    name: str
    error: float
    seconds: float


def measure(store: Store, seeds: int | None) -> list[Figure]:
    figures = []
    for confounded in (False, True):
        for world, share in TIME_SHARES:
            case = world if confounded else world.changed(confounding=0)
            figures += _contest(store, case, seeds or SEEDS[confounded], None if confounded else share)
    return figures


def _contest(store: Store, world: Case, seeds: int, time_share: float | None) -> list[Figure]:
    """Judged on time if there is a `time_share`, and otherwise, with confounding, on error."""
    case = world.using(objective="discounted", gamma=0.9)
    figures, rivals = [], []
    for peer in LENGTHS:
        records = curves(store, case, peer, seeds)
        if failure := next((record["failure"] for record in records if "failure" in record), None):
            figures.append(Figure(f"{world}: {peer}", None, f"would not run: {failure}"))
        else:
            rivals += best_points(records)
    ours = [
        _ours(store, case, settings, seeds) for settings in OURS if time_share or "latent" not in settings
    ]
    for point in (*rivals, *ours):
        figures.append(noted(f"{world}: RMSE of {point.name}", point.error, f"{number(point.seconds)} s"))
    if rivals:
        best = min(rivals, key=lambda point: point.error)
        figures += [verdict(f"{world}: {point.name}", point, best, time_share) for point in ours]
    return figures


def best_points(records: list[Record]) -> list[Point]:
    """Each of a peer's estimators at the training length that, knowing the truth, suits all runs best."""
    points = []
    readings = list(zip(*(record["curve"] for record in records), strict=True))
    for name in readings[0][0]["estimates"]:
        errors = [
            root_mean_square(
                run["estimates"][name] - record["truth"] for run, record in zip(runs, records, strict=True)
            )
            for runs in readings
        ]
        lowest = min((error for error in errors if math.isfinite(error)), default=math.inf)
        first = next(
            (runs for runs, error in zip(readings, errors, strict=True) if error <= NEAR * lowest),
            readings[-1],
        )
        points.append(Point(name, lowest, fmean(run["seconds"] for run in first)))
    return points


def verdict(name: str, ours: Point, best: Point, time_share: float | None) -> Figure:
    if time_share is None:
        return at_most(f"{name}, error / best peer's", ours.error / best.error, 1 / 10)
    measure, share = f"{name}, time to the best peer's error / its time", ours.seconds / best.seconds
    if ours.error > best.error:
        return Figure(measure, None, f"not reached (stops at {number(share)})", f"≤ {time_share:.3g}", False)
    return at_most(measure, share, time_share)


def _ours(store: Store, case: Case, settings: dict[str, str], seeds: int) -> Point:
    records = store.alone([case.using(**settings).job(race, seed) for seed in range(seeds)])
    name = " ".join(["torchope", *(f"{key}={value}" for key, value in settings.items())])
    error = root_mean_square(record["estimate"] - record["truth"] for record in records)
    return Point(f"`{name}`", error, fmean(record["seconds"] for record in records))


def race(case: Case, seed: int) -> Record:
    warm_up()
    logs = case.world.simulate(seed)
    target = case.one_target(logs, seed)
    result, seconds = timed(lambda: case.fit(logs, seed).evaluate(target))
    return {"estimate": result.estimate, "truth": target.truth, "seconds": seconds}
