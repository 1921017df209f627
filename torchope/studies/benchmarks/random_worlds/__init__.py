"""Worlds whose every trait is drawn afresh: coverage, silent misses, and intervals too wide to use."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from statistics import fmean, median

from torchope import TorchopeError, fit
from torchope.studies.benchmarks.clocks import warm_up
from torchope.studies.benchmarks.figures import Figure, below, noted, often, quotient
from torchope.studies.benchmarks.random_worlds.traits import Traits
from torchope.studies.benchmarks.random_worlds.world import RandomWorld
from torchope.studies.benchmarks.trials import Outcome
from torchope.studies.store import Job, Record, Store, timed

WORLDS, FIRST_SEED = 200, 2_000  # faults were looked for on lower seeds
WIDE = 0.9  # of the span that the rewards allow
KINDS: dict[str, Callable[[Traits], object]] = {
    "table": lambda traits: traits.grades,
    "measured": lambda traits: not traits.grades,
    "one-step": lambda traits: traits.visits == 1,
    "small": lambda traits: traits.people * traits.visits < 3_000,
    "unconfounded": lambda traits: not traits.sway,
    "levels": lambda traits: traits.confounder in ("binary", "ternary"),
    "graded": lambda traits: traits.confounder in ("normal", "skewed"),
    "lasting": lambda traits: traits.lasts,
    "roles": lambda traits: traits.proxy_pays or traits.proxy_sways,
    "labelled": lambda traits: traits.labelled,
    "memory": lambda traits: traits.delay or traits.blur or traits.habit,
    "drop-out": lambda traits: traits.drop_out,
    "heavy-tails": lambda traits: traits.reward in ("heavy", "skewed", "rare"),
    "events": lambda traits: traits.reward in ("binary", "event"),
    "endless": lambda traits: traits.objective != "horizon",
}


def measure(store: Store, seeds: int | None, cases: Sequence[str] = (), kernel: bool = False) -> list[Figure]:
    """`cases` keeps to worlds that have any of those traits."""
    every = ((seed, RandomWorld.draw(seed).traits) for seed in itertools.count(FIRST_SEED))
    wanted = (pair for pair in every if not cases or any(KINDS[case](pair[1]) for case in cases))
    drawn = dict(itertools.islice(wanted, seeds or WORLDS))
    records = store.pooled([job(seed, "kernel" if kernel else "game") for seed in drawn])
    figures = judge(records)
    for kind in cases or KINDS:
        chosen = list(itertools.compress(records, map(KINDS[kind], drawn.values())))
        if chosen:
            covered, silent, wide, *_ = judge(chosen)
            detail = f"{covered.measured}; silent {silent.value:.1%}, too wide {wide.value:.1%}"
            figures.append(noted(f"{kind}, {len(chosen)} worlds: covered", covered.value or 0.0, detail))
    return figures


def job(seed: int, ratio: str) -> Job:
    return Job(f"random/{ratio}-{seed}", trial, (seed, ratio))


def trial(seed: int, ratio: str) -> Record:
    """Two policies' values and their difference. A refusal counts as three intervals with no ends."""
    warm_up()
    world = RandomWorld.draw(seed)
    logs, policies = world.logs(seed), world.policies()
    first, second = map(world.value, policies.values())
    try:
        found, seconds = timed(lambda: fit(logs, seed=seed, ratio=ratio, **world.settings).compare(policies))
    except TorchopeError as error:
        refused = Outcome("refused", 0.0, {"headline": 0.0}, None, None, [str(error)])
        return {"outcomes": [asdict(refused)] * 3, "span": 0.0, "seconds": 0.0}
    truths = zip(found.policies, (first, second), strict=True)
    values = [Outcome.of(replace(result, truth=truth)) for result, truth in truths]
    (gain,), codes = found.differences, sorted({code for value in values for code in value.warnings})
    outcomes = [*values, Outcome("gain", first - second, {"headline": gain.estimate}, *gain.interval, codes)]
    span = world.steps * float(logs._rows.reward.max() - logs._rows.reward.min())
    return {"outcomes": list(map(asdict, outcomes)), "span": span, "seconds": seconds}


def judge(records: list[Record]) -> list[Figure]:
    pairs = [(Outcome(**outcome), run["span"]) for run in records for outcome in run["outcomes"]]
    outcomes, count = [outcome for outcome, _ in pairs], len(pairs)
    covered = often("Covered", sum(one.covered for one in outcomes), count, 0.93)
    silent, wide = (
        sum(one.silent_miss for one in outcomes),
        sum(one.width >= WIDE * span for one, span in pairs),
    )
    shares = [abs(one.error()) / one.width for one in outcomes if 0 < one.width < math.inf]
    return [
        replace(covered, target="93% to 97%", met=0.93 <= (covered.value or 0) <= 0.97),
        below("Off by twice the half-width, with no warning", quotient(silent, count), 0.01, f"{silent}"),
        below("Unbounded, or as wide as the rewards allow", quotient(wide, count), 0.1, f"{wide}"),
        # Half of a normal's errors are within 0.674 of its standard error.
        noted("Median width / needed", quotient(0.674 / 3.92, median(shares or [0]))),
        noted("Share with a warning", fmean(bool(one.warnings) for one in outcomes)),
        noted("Worlds that were refused", sum(one.policy == "refused" for one in outcomes) // 3),
        noted("CPU seconds, the median", median(run["seconds"] for run in records)),
    ]
