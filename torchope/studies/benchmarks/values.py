"""Sharp dynamics: the default values against the fixed features, and their cost as logs and horizons grow."""

from dataclasses import asdict

from torchope.base.hardware import peak_bytes
from torchope.studies.benchmarks.cases import DRIFT, Case
from torchope.studies.benchmarks.clocks import warm_up
from torchope.studies.benchmarks.figures import Figure, at_most, noted, often, share_of
from torchope.studies.benchmarks.trials import Outcome, Sample
from torchope.studies.store import Record, Store, timed
from torchope.worlds.drift import POLICIES

EDDIES = DRIFT.changed(eddies=10)
CARTPOLE = Case("gym", {"trajectories": 2_000, "horizon": 200}, {"objective": "episode"})
PLAN = ((EDDIES, 10), (EDDIES.changed(trajectories=100), 10), (CARTPOLE, 10))
OVER_TEN = {"objective": "horizon", "horizon": 10, "latent": "oracle"}


def measure(store: Store, seeds: int | None) -> list[Figure]:
    return [*accuracy(store, seeds), *growth(store, DRIFT), *growth(store, EDDIES)]


def accuracy(store: Store, seeds: int | None) -> list[Figure]:
    jobs = [[case.job(both, seed) for seed in range(seeds or count)] for case, count in PLAN]
    store.pooled([job for group in jobs for job in group])
    figures, pooled = [], []
    for (case, _), group in zip(PLAN, jobs, strict=True):
        records = store.pooled(group)
        usual, fixed = (Sample.of(case, [own[name] for own in records]) for name in ("auto", "kernel"))
        name = f"{case}: RMSE / RMSE with `values=kernel`"
        figures.append(share_of(name, usual.rmse(), fixed.rmse(), 1 if case is CARTPOLE else 0.5))
        if case is CARTPOLE:
            worst = max(abs(own.error() / own.truth) for own in usual.outcomes())
            figures.append(at_most(f"{case}: largest error / truth", worst, 0.1))
        figures.append(at_most(f"{case}: width / (3.92 × RMSE)", usual.excess_width(), 1.5))
        figures.append(noted(f"{case}: time / time with `values=kernel`", usual.seconds / fixed.seconds))
        pooled += usual.outcomes()
    return [*figures, often("Sharp dynamics: covered", sum(own.covered for own in pooled), len(pooled), 0.9)]


def growth(store: Store, world: Case) -> list[Figure]:
    case = world.changed(trajectories=400).using(**OVER_TEN)
    cases = {"rows": case.changed(trajectories=4_000), "horizon": case.using(horizon=100)}
    small, *grown = store.alone([own.job(cost, 0) for own in (case, *cases.values())], fresh=True)
    return [
        share_of(f"{case}: {what} at ten times the {name}", large[key], small[key], 10, unit)
        for name, large in zip(cases, grown, strict=True)
        for what, key, unit in (("time", "seconds", " s"), ("memory", "gigabytes", " GB"))
    ]


def both(case: Case, seed: int) -> Record:
    """One fit, evaluated with each choice of values. CartPole's `loose` needs no network, so is left out."""
    warm_up()
    logs, target = case.drawn(seed)
    target = case.target("firm", logs) if case.env == "gym" else target
    model, fitting = timed(case.fit, logs, seed)
    record = {}
    for values in ("kernel", "auto"):
        result, seconds = timed(lambda own: model.evaluate(target, values=own), values)
        record[values] = {"outcomes": [asdict(Outcome.of(result))], "seconds": fitting + seconds}
    return record


def cost(case: Case, seed: int) -> Record:
    """The memory is the whole process's, with the libraries and the simulation."""
    warm_up()
    logs, policy = case.world.simulate(seed), POLICIES["push"]
    _, seconds = timed(lambda: case.fit(logs, seed).evaluate(lambda states: policy(states)))
    return {"seconds": seconds, "gigabytes": peak_bytes() / 1e9}
