"""The policies that `improve` offers, in the forms in which they are judged and saved."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.base.settings import Search, Settings
from torchope.features.grouping import subsample
from torchope.improvement.menu import Menu
from torchope.improvement.network import fitted_network
from torchope.improvement.search import Slopes, restricted, search
from torchope.improvement.tree import fitted_tree
from torchope.logs.rows import Rows
from torchope.logs.spelling import column_key
from torchope.model.fitted import Fitted
from torchope.model.improving.guide import Guide
from torchope.model.improving.situations import Situations, states_of
from torchope.policies import Target, resolve
from torchope.policies.learned.conditions import Clause, allowed
from torchope.policies.learned.forbidding import Ban, read_forbidden
from torchope.policies.stepping import STEP
from torchope.results.improvement import IMITATION, IMPROVED, TREE

SAMPLE = 50_000


@dataclass(frozen=True, eq=False)
class Limits:
    """What the user asks of the policy, checked against the logs before anything is trained."""

    menu: Menu
    bans: tuple[Ban, ...]
    forbidden: tuple[Clause, ...]  # the bans, by the entries of the menu
    free: np.ndarray  # [m, C] bool
    start: Target | None

    @classmethod
    def of(cls, rows: Rows, forbid: Any, start: Any = None) -> "Limits":
        if rows.length is not None and rows.length.max() > 1:
            raise TorchopeError("improve needs rows that are one step each. Leave out env.columns.stop.")
        if rows.action_group is not None:
            raise TorchopeError("improve does not search the actions of env.actions. Compare some policies.")
        if len(rows.actions) < 2:
            raise TorchopeError("These logs show one action alone, so they can vouch for no other policy.")
        for column in rows.own_columns if rows.discrete else ():
            if column_key(column.name) in ("action", "probability"):
                raise TorchopeError(
                    f"A policy's table has its own column {column.name}, so no state column can have that "
                    "name. Rename it in the logs."
                )
        bans = () if forbid is None else read_forbidden(forbid, rows)
        menu = Menu.of(rows, bans)
        forbidden = tuple(map(menu.ruled_out, bans))
        start = None if start is None else resolve(start, rows, rows.label_names or rows.posterior_levels)
        if start is not None and start.probabilities.shape[1] > 1:
            raise TorchopeError(
                f"improve.start is {start.name}, which depends on the confounder, and the improved policy "
                "reads only the state. Start from one that does too."
            )
        return cls(menu, bans, forbidden, allowed(forbidden, states_of(rows), menu.actions), start)


def imitation_of(fitted: Fitted, settings: Settings, menu: Menu) -> Tensor:
    """The logged actions' frequencies at each of the logs' states, or where counts cannot serve a fit."""
    rows, data = fitted.logs._rows, fitted.data
    smooth = (data.presence[:, None] + 1e-9) * fitted.naive.posterior.behaviour[:, 0]
    found = Situations.of(fitted, settings).gather(smooth).cpu().numpy()

    def counted(group: np.ndarray, size: int) -> np.ndarray:
        width = len(menu.actions)
        return np.bincount(group * width + menu.chosen, rows.weight, size * width).reshape(size, width)

    if rows.dose is not None:
        # The fit is of cells, within which doses lie as they do in all the logs.
        within = counted(rows.action, data.actions)
        found = found @ (within / within.sum(1, keepdims=True).clip(1e-300))
    if rows.discrete:
        counts = counted(rows.state, len(found))
        found = np.where(counts.any(1, keepdims=True), counts, found)
    found = np.where(found.any(1, keepdims=True), found, 1.0)
    return data.reward.new_tensor(found / found.sum(1, keepdims=True))


def chosen_policies(guide: Guide, imitation: Tensor, limits: Limits, asked: Search) -> dict[str, Any]:
    """By name: tables where the states are categories, and otherwise networks."""
    situations, steady = guide.situations, replace(guide.situations, steps=1, phases=1)
    menu = limits.menu
    free = torch.as_tensor(limits.free, device=imitation.device).repeat(situations.phases, 1)
    start = [] if limits.start is None else [menu.matching(situations.laid_out(limits.start))]
    anchor = restricted(free, *start, imitation.repeat(situations.phases, 1))
    charges = guide.charges(menu, anchor, free, asked.caution)

    def slopes_of(policy: Tensor) -> Slopes:
        found = guide.slopes(menu.on_cells(policy))
        return Slopes(found.visits, menu.at_entries(found.advantages))

    policy, slopes = search(lambda table: guide.value(menu.on_cells(table)), slopes_of, charges)
    first, *later = policy.chunk(situations.phases)
    improved = (steady, first) if all(map(first.equal, later)) else (situations, policy)
    found = {
        IMPROVED: _formed(*improved, menu, limits.forbidden),
        IMITATION: _formed(steady, imitation, menu, ()),
    }
    if asked.leaves:
        rows, seen = situations.rows, sampled(situations)
        scores, visits = (
            part.cpu().numpy()[seen] for part in (charges.scores(slopes.advantages), slopes.visits)
        )
        found[TREE] = fitted_tree(
            rows, menu, states_of(rows).iloc[seen], scores, visits, asked.leaves, limits.forbidden
        )
    return found


def sampled(situations: Situations) -> np.ndarray:
    """Those in which their half of the logs acted, or enough of them."""
    acted = situations.presence.nonzero()[:, 0]
    return acted[subsample(len(acted), SAMPLE, situations.fitted.settings.seed, acted.device)].cpu().numpy()


def _formed(situations: Situations, policy: Tensor, menu: Menu, forbidden: tuple[Clause, ...]) -> Any:
    rows, fitted, chances = situations.rows, situations.fitted, policy.cpu().numpy()
    states = states_of(rows)
    if not fitted.logs._rows.discrete:
        seen = sampled(situations)
        return fitted_network(rows, menu, states.iloc[seen], chances[seen], fitted.settings.seed, forbidden)
    if situations.phases > 1:
        steps = states[STEP].astype("Int64")
        # Rows with an empty step serve for every step that is not listed.
        states[STEP] = steps.mask(steps == steps.min()) if situations.steps > situations.phases else steps
    chances = chances.round(12)
    # Doses are too many to list those that are never given.
    state, entry = np.nonzero((chances > 0) | (rows.dose is None))
    parts = states.iloc[state], menu.table.iloc[entry]
    table = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    return table.assign(probability=chances[state, entry])
