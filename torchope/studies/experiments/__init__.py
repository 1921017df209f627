"""The paper's experiments: from a config to repeated runs in simulated worlds, their tables and figures."""

from pathlib import Path

from torchope.base.files import write_atomically
from torchope.base.locking import locked
from torchope.logs.formulas import as_csv
from torchope.studies.experiments import figures, tables
from torchope.studies.experiments.measuring import measure
from torchope.studies.experiments.plan import Config, Experiment, experiments
from torchope.studies.store import Job, Store, check_replaceable


def reproduce(config: Config, out: Path) -> None:
    """Do the runs that `out` lacks, and write the tables and figures afresh."""
    for name, experiment in experiments(config).items():
        busy = f"Another experiment is running in {out / name}. Wait, or change out."
        with locked(out / name / ".lock", busy, f"Cannot keep runs in {out / name}"):
            _carry_out(experiment, out / name)


def _carry_out(experiment: Experiment, folder: Path) -> None:
    check_replaceable(
        folder / "runs.csv", b"method,trajectories,", folder / "summary.csv", *figures.files(folder)
    )
    store, jobs = Store(folder), [Job(run.key, measure, (run,)) for run in experiment.runs]
    print(f"{folder}: {len(jobs):,} runs, {len(store.missing(jobs)):,} of them still to do.", flush=True)
    records = store.pooled(jobs)
    runs = tables.tidy(experiment, records)
    summary = tables.summary(runs)
    write_atomically(folder / "runs.csv", as_csv(runs))
    write_atomically(folder / "summary.csv", as_csv(summary, float_format="%.6g"))
    names = figures.draw(experiment, summary, folder)
    print(f"\n{experiment.title}, RMSE:\n{tables.digest(experiment, summary)}\n")
    print(f"Wrote runs.csv, summary.csv and the figures {', '.join(names)} (.png and .svg) to {folder}.")
    print(f"The runs took {sum(one['cpu_seconds'] for one in records):,.0f} s of CPU time.\n", flush=True)
