"""From an experiment's config to a folder of tables and figures."""

from pathlib import Path

import pandas as pd
from tqdm import tqdm

from torchope.base.files import write_atomically
from torchope.studies.experiments import figures, journal, tables
from torchope.studies.experiments.plan import Config, Experiment, experiments
from torchope.studies.experiments.workers import Workers, workers


def reproduce(config: Config, out: Path) -> None:
    """Do the runs that `out` lacks, and write the tables and figures afresh."""
    planned = experiments(config)
    with workers() as finished:
        for name, experiment in planned.items():
            _carry_out(experiment, out / name, finished)


def _carry_out(experiment: Experiment, folder: Path, finished: Workers) -> None:
    with journal.opened(folder) as done:
        missing, total = [run for run in experiment.runs if run.key not in done.records], len(experiment.runs)
        print(f"{folder}: {total:,} runs, {total - len(missing):,} of them finished before.", flush=True)
        with tqdm(total=total, initial=total - len(missing), unit="run", leave=False, disable=None) as bar:
            for run, record in finished(missing):
                done.add(run.key, record)
                bar.update()
        runs = tables.tidy(experiment, done.records)
        summary = tables.summary(runs)
        write_atomically(folder / "runs.csv", runs.to_csv(index=False))
        write_atomically(folder / "summary.csv", summary.to_csv(index=False, float_format="%.6g"))
        names = figures.draw(experiment, summary, folder)
    seconds = sum(done.records[run.key]["cpu_seconds"] for run in experiment.runs)
    print(f"\n{experiment.title}, RMSE:\n{_digest(experiment, summary)}\n")
    print(f"Wrote runs.csv, summary.csv and the figures {', '.join(names)} (.png and .svg) to {folder}.")
    print(f"The runs took {seconds:,.0f} s of CPU time.\n", flush=True)


def _digest(experiment: Experiment, summary: pd.DataFrame) -> str:
    rows = ["method", "trajectories"] if experiment.fault else ["method"]
    table = summary.pivot_table("rmse", rows, experiment.fault or "trajectories", sort=False)
    if not experiment.fault:
        curves = summary.groupby("method")
        table["slope"] = pd.Series({name: tables.slope(curve) for name, curve in curves if len(curve) > 1})
    return table.to_string(float_format="{:.3f}".format, na_rep="")
