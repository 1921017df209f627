"""The run that the statistical suites share: simulate, fit, and evaluate the world's policies."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass

from torchope import Result, TorchopeError
from torchope.studies.benchmarks.cases import Case
from torchope.studies.benchmarks.clocks import warm_up
from torchope.studies.benchmarks.figures import Figure, quotient, root_mean_square
from torchope.studies.store import Job, Record, Store, timed

# Seeds below this evaluate all of a world's policies. Later ones take the policies in turn.
PAIRED_SEEDS = 10


@dataclass(frozen=True)
class Outcome:
    """One policy in one run."""

    policy: str
    truth: float
    estimates: dict[str, float]  # "headline" among them
    low: float | None
    high: float | None
    warnings: list[str]

    @classmethod
    def of(cls, result: Result) -> "Outcome":
        assert result.truth is not None
        estimates = {name: estimate.value for name, estimate in result.estimates.items()}
        codes = [caution.code for caution in result.warnings]
        return cls(
            result.name, result.truth, estimates | {"headline": result.estimate}, *result.interval, codes
        )

    def error(self, estimator: str = "headline") -> float:
        return self.estimates.get(estimator, math.nan) - self.truth

    @property
    def width(self) -> float:
        return math.inf if self.low is None or self.high is None else self.high - self.low

    @property
    def covered(self) -> bool:
        return (self.low is None or self.low <= self.truth) and (self.high is None or self.truth <= self.high)

    @property
    def silent_miss(self) -> bool:
        return abs(self.error()) > self.width and not self.warnings


@dataclass(frozen=True)
class Sample:
    """A case's runs, one for each seed. A run that stopped with an error has no outcomes."""

    case: Case
    runs: list[list[Outcome]]
    refusals: list[str]
    seconds: float = math.nan  # the mean CPU time of the runs that finished

    @classmethod
    def of(cls, case: Case, records: list[Record]) -> "Sample":
        runs = [[Outcome(**outcome) for outcome in record["outcomes"]] for record in records]
        times = [record["seconds"] for record in records if "seconds" in record]
        stopped = [record["refusal"] for record in records if "refusal" in record]
        return cls(case, runs, stopped, quotient(sum(times), len(times)))

    def outcomes(self) -> list[Outcome]:
        return [outcome for run in self.runs for outcome in run]

    def rmse(self, estimator: str = "headline") -> float:
        return root_mean_square(outcome.error(estimator) for outcome in self.outcomes())

    def excess_width(self) -> float:
        """The mean width, over that which a normal error of this RMSE calls for."""
        widths = [outcome.width for outcome in self.outcomes()]
        return quotient(sum(widths), len(widths) * 3.92 * self.rmse())


def trial(case: Case, seed: int, paired: int = PAIRED_SEEDS) -> Record:
    warm_up()
    logs, target = case.drawn(seed)
    targets = [case.target(own, logs) for own in case.world.default_policies] if seed < paired else [target]
    try:
        model, fitting = timed(case.fit, logs, seed)
        comparison, evaluating = timed(model.compare, targets)
    except TorchopeError as error:
        return {"outcomes": [], "refusal": str(error)}
    outcomes = [asdict(Outcome.of(result)) for result in comparison.policies]
    # Kept so that a threshold can be set against healthy runs.
    diagnostics = [dict(result.diagnostics) for result in comparison.policies]
    return {"outcomes": outcomes, "diagnostics": diagnostics, "seconds": fitting + evaluating}


def samples(
    store: Store, plan: Iterable[tuple[Case, int]], seeds: int | None, paired: bool = False
) -> list[Sample]:
    """Each case at its own count of seeds, or at `seeds`. If `paired`, every run has all the policies."""

    def job(case: Case, seed: int) -> Job:
        return case.job(trial, seed, seed + 1, kind="paired") if paired else case.job(trial, seed)

    jobs = [(case, [job(case, seed) for seed in range(seeds or count)]) for case, count in plan]
    # One queue for all the cases keeps every core busy to the end.
    store.pooled([job for _, group in jobs for job in group])
    return [Sample.of(case, store.pooled(group)) for case, group in jobs]


def timed_sample(store: Store, case: Case, seeds: int, paired: int = PAIRED_SEEDS) -> Sample:
    jobs = [case.job(trial, seed, paired, kind=f"timed-{paired}") for seed in range(seeds)]
    return Sample.of(case, store.alone(jobs))


def refusals(found: Iterable[Sample]) -> list[Figure]:
    """Errors and widths are over the runs that finished, so the others must not pass unseen."""
    stopped = [(sample.case, len(sample.refusals), sample.refusals[0]) for sample in found if sample.refusals]
    name = "runs that stopped with an error"
    return [Figure(f"{case}: {name}", count, f"{count} ({why})", "0", False) for case, count, why in stopped]
