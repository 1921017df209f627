"""Errors in the paper's two worlds, and the game's ratio against the kernel path's."""

from torchope.studies.benchmarks.cases import GRIDWORLD, MODELWIN, PAPER_GRIDWORLD, WARD, Case
from torchope.studies.benchmarks.figures import Figure, at_most, often
from torchope.studies.benchmarks.trials import refusals, samples
from torchope.studies.store import Record, Store

SEEDS, RATIO_SEEDS = 20, 3
LIMITS = (
    (MODELWIN.using(latent="oracle", ratio="kernel"), "paper", 0.09),
    (MODELWIN, "headline", 0.065),
    (GRIDWORLD, "headline", 0.03),
    (PAPER_GRIDWORLD, "headline", 1.0),
)
PLAN = [(case, SEEDS) for case, _, _ in LIMITS]
MOMENTS = {"flow": 1_000, "stationary": 2_000}  # and the steps of their games


def measure(store: Store, seeds: int | None) -> list[Figure]:
    found = samples(store, PLAN, seeds)
    figures = [
        at_most(f"{sample.case}: RMSE of {estimator}", sample.rmse(estimator), limit)
        for sample, (_, estimator, limit) in zip(found, LIMITS, strict=True)
    ]
    last = found[-1]
    figures.append(
        often(f"{last.case}: runs that warn of `overlap`", last.warned("overlap"), len(last.runs), 1)
    )
    for case in (MODELWIN, WARD):
        records = store.pooled([case.job(ratio_gap, seed) for seed in range(seeds or RATIO_SEEDS)])
        for moment in MOMENTS:
            gap = max(record[moment] for record in records)
            figures.append(at_most(f"{case}: the game's d against the kernel's, `{moment}`", gap, 0.05))
    return [*figures, *refusals(found)]


def ratio_gap(case: Case, seed: int) -> Record:
    """The root mean square of the difference over the rows. d has mean 1, so this is also a share."""
    logs, target = case.drawn(seed)
    model = case.fit(logs, seed)

    def gap(moment: str) -> float:
        # With its length given, the game starts from d = 1 and not from the closed form.
        game, kernel = (
            model._ratio(target, ratio=ratio, moment=moment, ratio_steps=MOMENTS[moment])
            for ratio in ("game", "kernel")
        )
        return float((game - kernel).square().mean().sqrt())

    return {moment: gap(moment) for moment in MOMENTS}
