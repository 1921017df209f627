"""The policies that `improve` offers, in the forms in which they are judged and saved."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.base.settings import Search
from torchope.features.grouping import subsample
from torchope.improvement.network import fitted_network
from torchope.improvement.search import restricted, search
from torchope.improvement.tree import fitted_tree
from torchope.logs.rows import Rows
from torchope.logs.spelling import column_key
from torchope.model.fitted import Fitted
from torchope.model.improving.guide import Guide, action_counts
from torchope.policies import Target, resolve
from torchope.policies.learned.conditions import Clause, allowed
from torchope.policies.learned.forbidding import read_forbidden
from torchope.policies.views import as_frame
from torchope.results.improvement import IMITATION, IMPROVED, TREE

SAMPLE = 50_000


@dataclass(frozen=True, eq=False)
class Limits:
    """What the user asks of the policy, checked against the logs before anything is trained."""

    forbidden: tuple[Clause, ...]
    free: np.ndarray  # [m, A] bool
    start: Target | None

    @classmethod
    def of(cls, rows: Rows, forbid: Any, start: Any = None) -> "Limits":
        if len(rows.actions) < 2:
            raise TorchopeError("These logs show one action alone, so they can vouch for no other policy.")
        for column in rows.own_columns if rows.discrete else ():
            if column_key(column.name) in ("action", "probability"):
                raise TorchopeError(
                    f"A policy's table has its own column {column.name}, so no state column can have that "
                    "name. Rename it in the logs."
                )
        forbidden = () if forbid is None else read_forbidden(forbid, rows)
        start = None if start is None else resolve(start, rows, rows.label_names or rows.posterior_levels)
        if start is not None and start.probabilities.shape[1] > 1:
            raise TorchopeError(
                f"improve.start is {start.name}, which depends on the confounder, and the improved policy "
                "reads only the state. Start from one that does too."
            )
        return cls(forbidden, allowed(forbidden, states_of(rows), rows.actions), start)


def states_of(rows: Rows) -> pd.DataFrame:
    return as_frame(rows)(rows.own_states())


def imitation_of(fitted: Fitted) -> Tensor:
    """The logged actions' frequencies at each state, [m, A]. They are smoothed where counts cannot serve."""
    counts, smooth = action_counts(fitted), fitted.naive.posterior.behaviour[:, 0]
    rows = counts.sum(1, keepdim=True)
    return (counts / rows).where(rows > 0, smooth) if fitted.data.discrete else smooth


def chosen_policies(guide: Guide, imitation: Tensor, limits: Limits, asked: Search) -> dict[str, Any]:
    """By name: tables where the states are categories, and otherwise networks."""
    rows, seed = guide.fitted.logs._rows, guide.settings.seed
    free = torch.as_tensor(limits.free, device=imitation.device)
    start = [] if limits.start is None else [imitation.new_tensor(limits.start.probabilities[:, 0])]
    charges = guide.charges(restricted(free, *start, imitation), free, asked.caution)
    policy, slopes = search(guide.value, guide.slopes, charges)
    seen = sampled_states(guide)
    states = states_of(rows).iloc[seen]

    def form(table: Tensor, forbidden: tuple[Clause, ...]) -> Any:
        if rows.discrete:
            return _as_table(rows, table.cpu().numpy())
        return fitted_network(rows, states, table.cpu().numpy()[seen], seed, forbidden)

    found = {IMPROVED: form(policy, limits.forbidden), IMITATION: form(imitation, ())}
    if asked.leaves:
        scores, visits = (
            own.cpu().numpy()[seen] for own in (charges.scores(slopes.advantages), slopes.visits)
        )
        found[TREE] = fitted_tree(rows, states, scores, visits, asked.leaves, limits.forbidden)
    return found


def sampled_states(guide: Guide) -> np.ndarray:
    """Those in which this half acted, or enough of them."""
    acted = guide.rows.nonzero()[:, 0]
    return acted[subsample(len(acted), SAMPLE, guide.settings.seed, acted.device)].cpu().numpy()


def _as_table(rows: Rows, chances: np.ndarray) -> pd.DataFrame:
    state, action = np.divmod(np.arange(chances.size), chances.shape[1])
    table = states_of(rows).iloc[state].reset_index(drop=True)
    return table.assign(action=[rows.actions[at] for at in action], probability=chances.ravel().round(12))
