"""The tidy table of every estimate, and its summary over the repetitions."""

import numpy as np
import pandas as pd

from torchope.studies.experiments.plan import FAULTS, Experiment
from torchope.studies.store import Record

TERMS = ("posterior_term", "ratio_term", "imbalance_term")
RESAMPLES = 2_000


def tidy(experiment: Experiment, records: list[Record]) -> pd.DataFrame:
    """One row for each method in each run. The bound's terms belong to the paper's estimator alone."""
    rows = []
    for run, record in zip(experiment.runs, records, strict=True):
        case = {"trajectories": run.trajectories} | (
            {experiment.fault: run.level} if experiment.fault else {}
        )
        for method, estimate in record["estimates"].items():
            measures = ("truth", "asd", *(TERMS if method == "paper" else ()))
            rows.append(
                {"method": method, **case, "seed": run.seed, "estimate": estimate}
                | {name: record[name] for name in measures if name in record}
            )
    return pd.DataFrame(rows)


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """The mean estimate and the RMSE with 95% bootstrap bands, and the means of the other measures."""
    keys = [name for name in ("method", "trajectories", *FAULTS) if name in runs]
    measures = [name for name in ("truth", "asd", *TERMS) if name in runs]
    rows = [
        dict(zip(keys, case, strict=True)) | _errors(part) | part[measures].mean().to_dict()
        for case, part in runs.groupby(keys, sort=False)
    ]
    table = pd.DataFrame(rows)
    return table.assign(bound=table[list(TERMS)].sum(axis=1, min_count=1)) if TERMS[0] in table else table


def digest(experiment: Experiment, summary: pd.DataFrame) -> str:
    rows = ["method", "trajectories"] if experiment.fault else ["method"]
    table = summary.pivot_table("rmse", rows, experiment.fault or "trajectories", sort=False)
    if not experiment.fault:
        curves = summary.groupby("method")
        table["slope"] = pd.Series({name: slope(curve) for name, curve in curves if len(curve) > 1})
    return table.to_string(float_format="{:.3f}".format, na_rep="")


def slope(curve: pd.DataFrame) -> float:
    """Of log RMSE against log trajectories, by least squares. An error that falls as 1/√n has −0.5."""
    return float(np.polyfit(np.log(curve["trajectories"]), np.log(curve["rmse"]), 1)[0])


def _errors(runs: pd.DataFrame) -> dict[str, float]:
    estimates, errors = runs["estimate"].to_numpy(), (runs["estimate"] - runs["truth"]).to_numpy()
    again = np.random.default_rng(0).integers(len(runs), size=(RESAMPLES, len(runs)))
    return {
        "repetitions": len(runs),
        **_banded("estimate", estimates.mean(), estimates[again].mean(1)),
        "bias": errors.mean(),
        **_banded("rmse", np.sqrt((errors**2).mean()), np.sqrt((errors[again] ** 2).mean(1))),
    }


def _banded(name: str, value: float, resampled: np.ndarray) -> dict[str, float]:
    low, high = np.quantile(resampled, [0.025, 0.975])
    return {name: value, f"{name}_low": low, f"{name}_high": high}
