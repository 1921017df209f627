"""The policies that `improve` offers, in the forms in which they are judged and saved."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.base.settings import Search, Settings
from torchope.features.grouping import subsample
from torchope.improvement.network import fitted_network
from torchope.improvement.search import restricted, search
from torchope.improvement.tree import fitted_tree
from torchope.logs.rows import Rows
from torchope.logs.spelling import column_key
from torchope.model.fitted import Fitted
from torchope.model.improving.guide import Guide
from torchope.model.improving.situations import Situations, states_of
from torchope.policies import Target, resolve
from torchope.policies.learned.conditions import Clause, allowed
from torchope.policies.learned.forbidding import read_forbidden
from torchope.policies.stepping import STEP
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


def imitation_of(fitted: Fitted, settings: Settings) -> Tensor:
    """The logged actions' frequencies at each of the logs' states, or where counts cannot serve a fit."""
    rows, data = fitted.logs._rows, fitted.data
    smooth = (data.presence[:, None] + 1e-9) * fitted.naive.posterior.behaviour[:, 0]
    found = Situations.of(fitted, settings).gather(smooth).cpu().numpy()
    if rows.discrete:
        counts = np.bincount(rows.state * data.actions + rows.action, rows.weight, found.size).reshape(
            found.shape
        )
        found = np.where(counts.any(1, keepdims=True), counts, found)
    found = np.where(found.any(1, keepdims=True), found, 1.0)
    return data.reward.new_tensor(found / found.sum(1, keepdims=True))


def chosen_policies(guide: Guide, imitation: Tensor, limits: Limits, asked: Search) -> dict[str, Any]:
    """By name: tables where the states are categories, and otherwise networks."""
    situations, steady = guide.situations, replace(guide.situations, steps=1, phases=1)
    free = torch.as_tensor(limits.free, device=imitation.device).repeat(situations.phases, 1)
    start = [] if limits.start is None else [situations.laid_out(limits.start)]
    anchor = restricted(free, *start, imitation.repeat(situations.phases, 1))
    charges = guide.charges(anchor, free, asked.caution)
    policy, slopes = search(guide.value, guide.slopes, charges)
    first, *later = policy.chunk(situations.phases)
    improved = (steady, first) if all(map(first.equal, later)) else (situations, policy)
    found = {IMPROVED: _formed(*improved, limits.forbidden), IMITATION: _formed(steady, imitation, ())}
    if asked.leaves:
        rows, seen = situations.rows, sampled(situations)
        scores, visits = (
            own.cpu().numpy()[seen] for own in (charges.scores(slopes.advantages), slopes.visits)
        )
        found[TREE] = fitted_tree(
            rows, states_of(rows).iloc[seen], scores, visits, asked.leaves, limits.forbidden
        )
    return found


def sampled(situations: Situations) -> np.ndarray:
    """Those in which their half of the logs acted, or enough of them."""
    acted = situations.presence.nonzero()[:, 0]
    return acted[subsample(len(acted), SAMPLE, situations.fitted.settings.seed, acted.device)].cpu().numpy()


def _formed(situations: Situations, policy: Tensor, forbidden: tuple[Clause, ...]) -> Any:
    rows, fitted, chances = situations.rows, situations.fitted, policy.cpu().numpy()
    states = states_of(rows)
    if not fitted.logs._rows.discrete:
        seen = sampled(situations)
        return fitted_network(rows, states.iloc[seen], chances[seen], fitted.settings.seed, forbidden)
    if situations.phases > 1:
        steps = states[STEP].astype("Int64")
        # Rows with an empty step serve for every step that is not listed.
        states[STEP] = steps.mask(steps == steps.min()) if situations.steps > situations.phases else steps
    state, action = np.divmod(np.arange(chances.size), chances.shape[1])
    table = states.iloc[state].reset_index(drop=True)
    return table.assign(action=[rows.actions[at] for at in action], probability=chances.ravel().round(12))
