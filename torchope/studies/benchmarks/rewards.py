"""Whether the intervals hold the truth when rewards are rare or have heavy tails."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

import numpy as np

from torchope import Logs, Model, fit
from torchope.policies import Target
from torchope.studies.benchmarks.cases import Case
from torchope.studies.benchmarks.figures import Figure, at_most, noted, often, quotient
from torchope.studies.benchmarks.trials import Sample, refusals, samples
from torchope.studies.store import Store

# The ward's rewards, raised by OFFSET and over SCALE, are positive and near 1 on average.
OFFSET, SCALE = 4.5, 6.0
# Each payout's mean for a raised reward of 1, and its draw given those means.
PAYOUTS: dict[str, tuple[float, Callable[[np.random.Generator, np.ndarray], np.ndarray]]] = {
    "rare": (1e-3, lambda random, mean: 1.0 * (random.random(len(mean)) < mean)),
    "rarer": (2e-4, lambda random, mean: 1.0 * (random.random(len(mean)) < mean)),
    "lognormal": (1.0, lambda random, mean: mean * random.lognormal(-2, 2, len(mean))),
    "pareto": (1.0, lambda random, mean: mean * random.pareto(1.5, len(mean)) / 2),
    # A stretched exponential, and downwards: a steady fee, less claims that are now and then huge.
    "claims": (1.0, lambda random, mean: mean * (2 - random.weibull(0.25, len(mean)) / 24)),
    "orders": (
        1.0,
        lambda random, mean: (
            mean * 50 * (random.random(len(mean)) < 0.02) * random.lognormal(-1.125, 1.5, len(mean))
        ),
    ),
}


@dataclass(frozen=True)
class Paid(Case):
    """The world's rewards set only the mean of what is paid, so its true average rewards carry over."""

    payout: str = "rare"

    def _departures(self) -> list[str]:
        return [*super()._departures(), f"payout={self.payout}"]

    def target(self, policy: Any, logs: Logs) -> Target:
        target = super().target(policy, logs)
        assert target.truth is not None
        return replace(target, truth=PAYOUTS[self.payout][0] * (target.truth + OFFSET) / SCALE)

    def fit(self, logs: Logs, seed: int) -> Model:
        size, draw = PAYOUTS[self.payout]
        mean = size * np.maximum(logs._rows.reward + OFFSET, 0) / SCALE
        paid = Logs(replace(logs._rows, reward=draw(np.random.default_rng([seed, 1]), mean)))
        oracle: dict[str, Any] = (
            {"latent": self.world.oracle(logs)} if self.settings.get("latent") == "oracle" else {}
        )
        return fit(paid, seed=seed, **self.settings | oracle)


_WARD = Paid("ward", {"trajectories": 100, "proxies": 2}, {"ratio": "kernel"})
PLAN = [
    *((replace(_WARD.using(latent="oracle"), payout=payout), 200) for payout in PAYOUTS),
    *((replace(_WARD, payout=payout), 200) for payout in ("rare", "orders")),
]


def measure(store: Store, seeds: int | None) -> list[Figure]:
    found = samples(store, PLAN, seeds)
    outcomes = [outcome for sample in found for outcome in sample.independent()]
    pooled = often(
        "All cases: covered", sum(one.covered for one in outcomes), sum(len(own.runs) for own in found), 0.93
    )
    return [*(figure for sample in found for figure in judged(sample)), pooled, *refusals(found)]


def judged(sample: Sample) -> list[Figure]:
    """The width needed is that of the middle 95% of the errors, since their variance may be infinite."""
    outcomes, runs = sample.independent(), len(sample.runs)
    covered = often(f"{sample.case}: covered", sum(one.covered for one in outcomes), runs, 0.91)
    if not outcomes:
        return [covered]
    low, high = np.quantile([one.error() for one in outcomes], [0.025, 0.975])
    excess = quotient(fmean(one.width for one in outcomes), float(high - low))
    warned = sum("rewards" in one.warnings for one in outcomes)
    return [
        covered,
        at_most(f"{sample.case}: width / width needed", excess, 2.5),
        noted(f"{sample.case}: share that warns of `rewards`", warned / runs),
    ]
