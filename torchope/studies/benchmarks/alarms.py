"""Whether warnings fire on planted faults, keep quiet on healthy logs, and come with every large miss."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from torchope import Logs, Model, fit
from torchope.studies.benchmarks import accuracy, coverage, drift
from torchope.studies.benchmarks.cases import DRIFT, PAPER_GRIDWORLD, WARD, Case
from torchope.studies.benchmarks.figures import Figure, noted, often, quotient, seldom
from torchope.studies.benchmarks.trials import Sample, refusals, samples
from torchope.studies.store import Store

SEEDS, GYM_SEEDS = 20, 3
FAULTS = (
    ("overlap", PAPER_GRIDWORLD),
    ("identification", WARD.changed(proxies=0).using(ratio="kernel")),
    ("persistence", WARD.changed(alpha=0.5).using(ratio="kernel", lasts=False)),
    ("convergence", WARD.using(ratio_steps=10)),
    ("convergence", WARD.using(latent_steps=15, ratio="kernel")),
    ("convergence", DRIFT.using(latent_steps=100, ratio="kernel")),
)
GYM = Case("gym", settings={"objective": "episode"})

SHORT_SEEDS = 1


@dataclass(frozen=True)
class Stopped(Case):
    """A callback ends the latent model's training or each game part of the way, as a timer would."""

    training: str = "latent"
    share: float = 0.5

    def _departures(self) -> list[str]:
        return [*super()._departures(), f"{self.training}_stopped={self.share}"]

    def fit(self, logs: Logs, seed: int) -> Model:
        from lightning.pytorch.callbacks import LambdaCallback

        def watch(trainer: Any, module: Any, outputs: Any, stretch: range, index: int) -> None:
            meant = hasattr(module, "lessons") == (self.training == "latent")
            trainer.should_stop = meant and stretch.stop >= self.share * module.steps

        callback = LambdaCallback(on_train_batch_end=watch)
        return fit(logs, seed=seed, trainer={"callbacks": callback}, **self.settings)


def short_plan() -> list[tuple[Case, int]]:
    """Training cut short in each way, on both kinds of state."""
    cases: list[Case] = []
    for case in (WARD.changed(trajectories=200), DRIFT.changed(trajectories=100)):
        kernel, shown = case.using(ratio="kernel"), case.using(latent="oracle")
        cases += [kernel.using(latent_steps=steps) for steps in (3, 50, 100, 150)]
        cases += [shown.using(ratio_steps=steps) for steps in (1, 10, 50)]
        cases += [Stopped(**vars(kernel), share=share) for share in (0.01, 0.1, 0.2, 0.5)]
        cases += [Stopped(**vars(case), training="game", share=0.01)]
    return [(case, SHORT_SEEDS) for case in cases]


def measure_short(store: Store, seeds: int | None) -> list[Figure]:
    """Off is beyond the interval by a quarter of its width, which an honest one is 3 times in 1,000."""
    found = samples(store, short_plan(), seeds)
    outcomes = [outcome for sample in found for outcome in sample.outcomes()]
    off = [one for one in outcomes if abs(one.error()) > 0.75 * one.width]
    silent = sum(not one.warnings for one in off)
    return [
        noted("Training cut short: share of estimates that are off", quotient(len(off), len(outcomes))),
        seldom("Training cut short: estimates that are off, with no warning", silent, len(outcomes), 0.01),
        *refusals(found),
    ]


def healthy_plan() -> list[tuple[Case, int]]:
    """Every case of the other statistical suites that has no fault, once, at its largest count of seeds."""
    plan = sorted([*accuracy.PLAN, *drift.PLAN, *coverage.PLAN], key=lambda entry: entry[1])
    faulty = [case for _, case in FAULTS]
    return list({str(case): (case, count) for case, count in plan if case not in faulty}.values())


def measure(store: Store, seeds: int | None) -> list[Figure]:
    faulty = samples(store, [(case, SEEDS) for _, case in FAULTS], seeds)
    healthy = samples(store, healthy_plan(), seeds)
    gym = samples(store, [(GYM, GYM_SEEDS)] if find_spec("gymnasium") else [], seeds)
    figures = [
        often(f"`{code}` fires on {sample.case}", sample.warned(code), len(sample.runs), 0.9)
        for (code, _), sample in zip(FAULTS, faulty, strict=True)
    ]
    for world in dict.fromkeys(sample.case.env for sample in healthy):
        own = [sample for sample in healthy if sample.case.env == world]
        figures.append(false_alarms(f"Healthy runs with any warning, `{world}`", own))
    everything = [*faulty, *healthy, *gym]
    worlds = len({sample.case.env for sample in everything})
    return [
        *figures,
        silent_misses(f"Silent misses, all runs in {worlds} worlds", everything),
        silent_misses("Silent misses, the runs with a planted fault", faulty),
        *refusals(everything),
        *measure_short(store, seeds),
    ]


def false_alarms(name: str, found: list[Sample]) -> Figure:
    runs = [run for sample in found for run in sample.runs if run]
    return seldom(name, sum(any(outcome.warnings for outcome in run) for run in runs), len(runs), 0.1)


def silent_misses(name: str, found: list[Sample]) -> Figure:
    runs = [run for sample in found for run in sample.runs if run]
    return seldom(name, sum(map(Sample.silent_misses, found)), len(runs), 0.02)
