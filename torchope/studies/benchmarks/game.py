"""The game's d against the closed form's: where kernels fail, and played in full on every world."""

from importlib.util import find_spec

from torchope.features.grouping import effective_rows
from torchope.studies.benchmarks.cases import CLINIC, DRIFT, GRIDWORLD, MODELWIN, PAPER_GRIDWORLD, WARD, Case
from torchope.studies.benchmarks.figures import Figure, at_least, often, root_mean_square, share_of
from torchope.studies.store import Record, Store

SEEDS, FULL_SEEDS, FULL_STEPS = 8, 1, 2_000
FIRST_SEED = 100  # the game's settings were chosen on lower ones
EDDIES = DRIFT.changed(eddies=10).using(latent="oracle")
UNADJUSTED = {"latent": "none", "history": "none"}
WORLDS = (
    *(case.using(latent="oracle") for case in (MODELWIN, PAPER_GRIDWORLD, GRIDWORLD, WARD, CLINIC, DRIFT)),
    EDDIES,
    *(Case(name).using(**UNADJUSTED) for name in ("dose", "panel")),
)
CARTPOLE = Case("gym").using(objective="episode", **UNADJUSTED)
PENDULUM = CARTPOLE.changed(task="Pendulum-v1", trajectories=300).using(objective="discounted")
TASKS = (CARTPOLE, CARTPOLE.changed(confounding=0), PENDULUM)


def measure(store: Store, seeds: int | None) -> list[Figure]:
    def runs(case: Case, count: int, steps: int | None) -> list[Record]:
        chosen = range(FIRST_SEED, FIRST_SEED + (seeds or count))
        return store.pooled([case.job(both, seed, steps, kind=f"game-{steps or 'auto'}") for seed in chosen])

    records = runs(EDDIES, SEEDS, None)
    game, closed = (root_mean_square(one[way]["error"] for one in records) for way in ("game", "kernel"))
    chosen = sum(one["game"] != one["kernel"] for one in records)
    figures = [
        share_of(f"{EDDIES}: RMSE from d alone / the closed form's", game, closed, 0.5),
        often(f"{EDDIES}: the game's d is chosen", chosen, len(records), 0.8),
    ]
    for case in WORLDS + (TASKS if find_spec("gymnasium") else ()):
        rows = [(one["game"]["rows"], one["kernel"]["rows"]) for one in runs(case, FULL_SEEDS, FULL_STEPS)]
        game, closed = min(rows, key=lambda pair: pair[0] / pair[1])
        figures.append(
            share_of(f"{case}: effective rows / the closed form's", game, closed, 0.5, "", at_least)
        )
    return figures


def both(case: Case, seed: int, steps: int | None) -> Record:
    """For each way to d: the effective rows of the weights d ρ, and the error of their mean reward."""
    logs, target = case.drawn(seed)
    model, record = case.fit(logs, seed), {}
    for way in ("game", "kernel"):
        weights = model._score(target, {"ratio": way, "ratio_steps": steps, "values": "kernel"}).weights
        record[way] = {"rows": effective_rows(weights)}
        if model._settings.objective == "average" and target.truth is not None:
            record[way]["error"] = float(weights @ model._data.reward / weights.sum()) - target.truth
    return record
