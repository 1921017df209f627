"""How good the policies of `improve` are, and whether what it says of them is true."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np

from torchope import TorchopeError
from torchope.studies.benchmarks.cases import CLINIC, DRIFT, WARD, Case
from torchope.studies.benchmarks.clocks import warm_up
from torchope.studies.benchmarks.figures import (
    Figure,
    at_least,
    at_most,
    noted,
    often,
    quotient,
    root_mean_square,
    seldom,
)
from torchope.studies.benchmarks.improving.ceilings import best_value, ceiling
from torchope.studies.benchmarks.improving.peers import peer_values
from torchope.studies.store import Record, Store, timed
from torchope.worlds import Ward, World
from torchope.worlds.tables import Tables

SEEDS, IDLE_SEEDS, PEER_SEEDS = 20, 100, 4


@dataclass(frozen=True)
class IdleWard(Ward):
    """Staff still dose the frail, and a dose changes nothing."""

    def _tabulate(self) -> Tables:
        tables = super()._tabulate()
        return replace(tables, reward=tables.reward[:, :, [1, 1]], transition=tables.transition[:, :, [1, 1]])


@dataclass(frozen=True)
class ChoosyWard(Ward):
    """A dose harms those who are not frail. In the ward itself, no policy gains by knowing who is."""

    def _tabulate(self) -> Tables:
        tables = super()._tabulate()
        dosed = tables.behaviour[..., 1].mean(0)
        return replace(tables, reward=tables.reward + np.outer(np.where(dosed > dosed.mean(), 2, -2), [0, 1]))


@dataclass(frozen=True)
class Changed(Case):
    kind: type[Ward] = Ward

    @property
    def world(self) -> World:
        return self.kind(**self.options)

    def _departures(self) -> list[str]:
        return [*super()._departures(), self.kind.__name__.removesuffix("Ward").lower()]


# Each with the share of the way from the imitation to the best policy of the state that is wanted.
GAINS = {
    "ward": (WARD, 0.9),
    "lasting": (CLINIC.changed(lasts=0.8), 0.85),
    "drift": (DRIFT, 0.8),
    "dose": (Case("dose"), 0.8),
}
IDLE, CHOOSY = Changed("ward", {"trajectories": 200}, kind=IdleWard), Changed("ward", kind=ChoosyWard)
CASES = (*GAINS, "proxies", "idle", "peers")


def trial(case: Case, seed: int) -> Record:
    warm_up()
    logs = case.world.simulate(seed)
    try:
        model, fitting = timed(case.fit, logs, seed)
        found, improving = timed(model.improve)
    except TorchopeError as error:
        return {"refusal": str(error)}
    record: Record = {
        "truth": case.target(found.policy, logs).truth,
        "imitation": case.target(found.imitation, logs).truth,
        "estimate": found.result.estimate,
        "interval": found.result.interval,
        "gain": [found.result.differences[0].estimate, *found.result.differences[0].interval],
        "shown": found.gain_shown,
        "warnings": [own.code for own in found.result.warnings],
    }
    if seed == 0:
        targets = [case.target(own, logs) for own in case.world.default_policies]
        # A fresh model, since the two commands share nothing but the fit.
        _, evaluating = timed(type(model)(replace(model._fitted), model._runtime).compare, targets)
        record["seconds"] = {"improve": fitting + improving, "train": fitting + evaluating}
    return record


def reading_proxies(case: Case, seed: int) -> Record:
    """The share is of the way from the best policy of the state to the best of the state and the proxy."""
    world = case.world
    assert isinstance(world, Ward)
    logs, tables = world.simulate(seed), world.tables
    found = case.fit(logs, seed).improve(reads="proxies")
    (proxy,), (state, reading) = tables.proxies, found.policy.columns[:2]
    chances = found.policy.pivot_table("probability", [state, reading], "action")[list(tables.actions)]
    truth = tables.value(proxy @ chances.to_numpy().reshape(len(tables.states), proxy.shape[1], -1))
    plain, best = best_value(tables), best_value(tables, proxy)
    estimate = {"estimate": found.result.estimate, "interval": found.result.interval}
    return {"truth": truth, "share": (truth - plain) / (best - plain)} | estimate


def measure(store: Store, seeds: int | None, cases: Sequence[str] = (), kernel: bool = False) -> list[Figure]:
    def runs(case: Case, count: int) -> list[Record]:
        case = case.using(ratio="kernel") if kernel else case
        return store.pooled([case.job(trial, seed, kind="improve") for seed in range(seeds or count)])

    wanted, figures, pooled = cases or CASES, [], []
    for name, (case, share) in GAINS.items():
        # The peers choose among categories.
        compared = "peers" in wanted and name != "dose"
        if name in wanted or compared:
            (best,) = store.pooled([case.job(ceiling, 0)])
            records = runs(case, SEEDS if name in wanted else PEER_SEEDS)
        if name in wanted:
            figures += gains(str(case), records, best["value"], share)
            pooled += records
        if compared:
            count = seeds or PEER_SEEDS
            peers = store.alone(
                [case.job(peer_values, seed, store.folder.resolve()) for seed in range(count)]
            )
            figures += against_peers(str(case), records[:count], peers, best["value"])
    figures += honesty("Where actions matter", pooled) if pooled else []
    if "proxies" in wanted:
        case = CHOOSY.using(ratio="kernel") if kernel else CHOOSY
        records = store.pooled([case.job(reading_proxies, seed) for seed in range(seeds or SEEDS)])
        shares = [record["share"] for record in records]
        name = f"{CHOOSY}, reading its proxy"
        figures += [
            at_least(f"{name}: share of the way", fmean(shares), 0.9, f"least {min(shares):.2f}"),
            *honesty(name, records),
        ]
    if "idle" in wanted:
        records = runs(IDLE, IDLE_SEEDS)
        claims = sum(own.get("shown", False) for own in records)
        figures += [
            seldom(f"{IDLE}: a gain is claimed", claims, len(records), 0.05),
            *honesty(str(IDLE), records),
        ]
    return figures


def gains(name: str, records: list[Record], best: float, share: float) -> list[Figure]:
    """A run that stopped with an error gains nothing."""
    shares = [_share(own, own["truth"], best) if "truth" in own else 0.0 for own in records]
    figures = [
        at_least(f"{name}: share of the way", fmean(shares), share, f"least {min(shares):.2f}"),
        often(
            f"{name}: a gain is claimed", sum(own.get("shown", False) for own in records), len(records), 0.9
        ),
    ]
    if seconds := records[0].get("seconds"):
        detail = f"{seconds['improve']:.1f} s / {seconds['train']:.1f} s"
        figures.append(
            at_most(f"{name}: time / that of `train`", seconds["improve"] / seconds["train"], 3, detail)
        )
    return figures


def honesty(name: str, records: list[Record]) -> list[Figure]:
    """The width needed is that for normal errors as large as these, each in its own interval's widths."""
    finished = [own for own in records if "truth" in own]
    ends = [(own["truth"], own["estimate"], *_ends(*own["interval"])) for own in finished]
    held = sum(low <= truth <= high for truth, _, low, high in ends)
    errors = [(estimate - truth) / (high - low) for truth, estimate, low, high in ends]
    return [
        often(f"{name}: the interval holds the true value", held, len(records), 0.9),
        at_most(f"{name}: width / width needed", quotient(1, 3.92 * root_mean_square(errors)), 1.5),
    ]


def against_peers(name: str, ours: list[Record], peers: list[Record], best: float) -> list[Figure]:
    if failures := [own.get("failure") or own["refusal"] for own in (*ours, *peers) if "truth" not in own]:
        return [Figure(f"{name}: peers", None, f"did not run: {failures[0]}")]
    values = {"`improve`": [own["truth"] for own in ours]}
    values |= {f"d3rlpy {peer}": [own["truth"][peer] for own in peers] for peer in peers[0]["truth"]}
    return [
        noted(
            f"{name}: share of the way, {peer}",
            fmean(_share(own, value, best) for own, value in zip(ours, found, strict=True)),
            f"true value {fmean(found):.3f}",
        )
        for peer, found in values.items()
    ]


def _share(record: Record, value: float, best: float) -> float:
    return (value - record["imitation"]) / (best - record["imitation"])


def _ends(low: float | None, high: float | None) -> tuple[float, float]:
    return -math.inf if low is None else low, math.inf if high is None else high
