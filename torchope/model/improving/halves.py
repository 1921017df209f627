"""The logs in two halves: one chooses a policy, and the other judges it.

The half that judges keeps the latent model of the whole. Its step of Fisher scoring moves that, to first
order, to the model that the half alone would have given, and its intervals allow for that model's error.
The half that chooses fits its own, since a search would follow the other's luck in a shared one.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.base.runtime import Runtime
from torchope.features.folds import Clusters
from torchope.features.transitions import MIN_ROWS, Transitions, followed_up, transitions_of
from torchope.latent.confounder import Confounder, find_confounder
from torchope.logs import Logs
from torchope.logs.limits import FEWEST_CLUSTERS
from torchope.logs.rows import Rows, since_start
from torchope.model.fitted import Fitted

LEAST_SHARE = 0.2  # of the rows, in the smaller half
_BY_ROW = ("state", "next_state", "action", "reward", "terminal", "proxies", "confounder", "posterior")
_OF_STATES = (
    "states",
    "state_sizes",
    "logged_state",
    "added",
    "untimed_state",
    "terms",
    "sparse",
)
_POSTERIOR_ROWS = ("blind", "full", "signed", "succession", "signed_succession", "propensity")


@dataclass(frozen=True, eq=False)
class Halves:
    choosing: Fitted
    judging: Fitted
    in_time: bool  # the trajectories were too few to share out, so each was cut in two
    judged: np.ndarray  # [rows] bool

    @classmethod
    def of(cls, fitted: Fitted, runtime: Runtime) -> "Halves":
        judged, in_time = judged_rows(fitted)
        usable = judged[fitted.data.row[fitted.data.seen].cpu().numpy()]
        if min(usable.sum(), (~usable).sum()) < MIN_ROWS:
            raise TorchopeError(
                f"improve chooses a policy on half of the logs and judges it on the rest, and {len(usable)} "
                f"rows leave fewer than {MIN_ROWS} for one of them. Bring more logs."
            )
        choosing = _part(fitted, ~judged, runtime)
        if fitted.confounder.learned is not None:
            apart = replace(runtime, folder=None)
            confounder = find_confounder(choosing.data, fitted.features, fitted.settings, apart, None)
            choosing = replace(choosing, confounder=confounder)
        return cls(choosing, _part(fitted, judged, runtime), in_time, judged)


def judged_rows(fitted: Fitted) -> tuple[np.ndarray, bool]:
    """Half of the clusters at random, or else the first half of each trajectory, which holds its start."""
    rows, half = fitted.logs._rows, Clusters.whole(fitted.data).folds(fitted.settings.seed, 2).of_start
    judged = (half == 0).cpu().numpy()[rows.trajectory]
    if rows.cluster is not None and rows.cluster[-1] + 1 < 2 * FEWEST_CLUSTERS:
        raise TorchopeError(
            "improve chooses a policy on half of the clusters and judges it on the rest, which needs "
            f"{2 * FEWEST_CLUSTERS}. These logs have {rows.cluster[-1] + 1}. Bring more, or make the "
            "cluster a state column."
        )
    if rows.cluster is not None or LEAST_SHARE <= judged.mean() <= 1 - LEAST_SHARE:
        return judged, False
    lengths = np.bincount(rows.trajectory)
    return 2 * since_start(np.arange(len(judged)), rows.trajectory) < lengths[rows.trajectory], True


def _part(fitted: Fitted, kept: np.ndarray, runtime: Runtime) -> Fitted:
    """Its states, steps and starts are still those that all the logs give its rows."""
    logs, whole, device = fitted.logs, fitted.data, fitted.data.row.device
    codes = tuple(code.of_rows(kept) for code in logs._codes)
    logs = Logs(some_rows(logs._rows, kept), logs._notes, logs._source, logs._doubts, codes)
    index = torch.as_tensor(kept, device=device)[whole.row].nonzero()[:, 0]
    trajectories = torch.as_tensor(np.unique(fitted.logs._rows.trajectory[kept]), device=device)
    data = replace(
        transitions_of(logs, device, fitted.complete_rows),
        **{name: getattr(whole, name) for name in _OF_STATES},
        **{name: getattr(whole, name)[index] for name in ("state", "next_state", "step")},
        starts=whole.starts[trajectories],
    )
    data = followed_up(data, data.seen)
    history = tuple(trace.of_rows(torch.as_tensor(kept, device=device)) for trace in fitted.history)
    confounder = _confounder(fitted, data, index, runtime)
    return replace(fitted, logs=logs, data=data, confounder=confounder, history=history)


def some_rows(rows: Rows, kept: np.ndarray) -> Rows:
    whole = {name: getattr(rows, name) for name in (*_BY_ROW, "weight", "propensity", "dose", "censored")}
    return replace(
        rows,
        **{name: column[kept] for name, column in whole.items() if column is not None},
        trajectory=np.unique(rows.trajectory[kept], return_inverse=True)[1],
        follows=(rows.follows & np.roll(kept, 1))[kept],
        step=rows.steps()[kept],
        extras={},
        cluster=None if rows.cluster is None else np.unique(rows.cluster[kept], return_inverse=True)[1],
    )


def _confounder(fitted: Fitted, data: Transitions, index: Tensor, runtime: Runtime) -> Confounder:
    whole = fitted.confounder
    if whole.learned is not None:
        rows = whole.learned.rows.take(index)
        rows.columns.update(weight=data.weight.float(), count=data.weight.float())
        learned, *others = (
            replace(model, rows=rows, data=data) for model in (whole.learned, *whole.alternatives)
        )
        return replace(whole, posterior=learned.posterior(), learned=learned, alternatives=others)
    if fitted.settings.latent != "oracle":
        return find_confounder(data, fitted.features, fitted.settings, runtime, None)
    parts = {
        name: part[index] for name in _POSTERIOR_ROWS if (part := getattr(whole.posterior, name)) is not None
    }
    return replace(whole, posterior=replace(whole.posterior, **parts))
