"""Groups of starts. Each is the same fit, with all the weight of the starts on those of the group."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.base.settings import Settings
from torchope.features.transitions import Transitions
from torchope.latent.labels.two_phase import TwoPhase
from torchope.logs.limits import FEWEST_CLUSTERS
from torchope.logs.rows import Rows
from torchope.logs.spelling import column_key, counted, listing, shown
from torchope.model.fitted import Fitted
from torchope.model.nuisances import Nuisances
from torchope.model.proximal import Proximal

MOST_GROUPS, FEWEST_STARTS = 30, 30


@dataclass(frozen=True, eq=False)
class Group(Fitted):
    """Every row still serves, so what was fitted to the rows is shared with `everyone`."""

    everyone: Fitted = field(kw_only=True)

    @classmethod
    def of(cls, fitted: Fitted, members: np.ndarray) -> "Group":
        weight = fitted.data.start_weight * torch.as_tensor(members, device=fitted.data.row.device)
        shared = {part.name: getattr(fitted, part.name) for part in fields(Fitted)}
        shared["data"] = replace(fitted.data, start_weight=weight / weight.mean())
        return cls(**shared, everyone=fitted)

    @cached_property
    def nuisances(self) -> Nuisances:
        return self.everyone.nuisances.starting(self.data)

    @cached_property
    def naive(self) -> Nuisances:
        return (
            self.nuisances
            if self.everyone.naive is self.everyone.nuisances
            else self.everyone.naive.starting(self.data)
        )

    @cached_property
    def labelled(self) -> tuple[Nuisances, TwoPhase] | None:
        found = self.everyone.labelled
        return (found[0].starting(self.data), found[1]) if found else None

    def identified_set(self) -> Iterator[Nuisances]:
        return (nuisances.starting(self.data) for nuisances in self.everyone.identified_set())

    @cached_property
    def proximal(self) -> Proximal | None:
        return self.everyone.proximal

    @cached_property
    def actions_drift(self) -> bool:
        return self.everyone.actions_drift

    @property
    def shortage(self) -> str | None:
        """Says so if the starts are too few to show their own variance."""
        members: Tensor = self.data.start_weight > 0
        if (starts := int(members.sum())) < FEWEST_STARTS:
            return f"It holds only {counted(starts, 'trajectory', 'trajectories')}."
        if (
            self.data.cluster is None
            or (count := len(self.data.cluster[members].unique())) >= FEWEST_CLUSTERS
        ):
            return None
        return f"It lies in only {counted(count, 'cluster')}."


def groups_of(rows: Rows, data: Transitions, settings: Settings) -> dict[str, np.ndarray]:
    """By each group's name, which trajectories start in it."""
    if (by := settings.by) is None:
        return {}
    # Smooth features let a little of each group leak into the others, and the long run forgets the start.
    if settings.objective == "average" and not (data.discrete and data.dose is None):
        raise TorchopeError(
            "by with objective=average needs states and actions that are categories. Use objective=horizon "
            "or objective=discounted, which count from the starts."
        )
    keys = [column_key(column.name) for column in rows.own_columns]
    place = next(
        (keys.index(key) for key in (column_key(by), f"state_{column_key(by)}") if key in keys), None
    )
    if place is None:
        names = listing([column.name for column in rows.own_columns], 30)
        raise TorchopeError(
            f"by={shown(by)} is no state column. Choose from: {names}. Or add it with env.columns.state."
        )
    starts = rows.states[rows.state[np.diff(rows.trajectory, prepend=-1) > 0]]
    column, values = rows.own_columns[place], starts[:, place]
    if column.categories is None:
        marks = [at for at, other in enumerate(rows.state_columns) if other == column.gaps]
        return _quartiles(values, starts[:, marks].any(1))
    if len(codes := np.unique(values)) > MOST_GROUPS:
        raise TorchopeError(
            f"by={shown(by)} has {len(codes):,} categories at the starts, and takes up to {MOST_GROUPS}. "
            f"Merge some, or cut numbers at their quartiles with env.measurements={shown(column.name)}."
        )
    return {str(column.categories[int(code)]): values == code for code in codes}


def _quartiles(values: np.ndarray, missing: np.ndarray) -> dict[str, np.ndarray]:
    known = values[~missing]
    cuts = np.unique(np.quantile(known, [0.25, 0.5, 0.75], method="lower")) if len(known) else known
    digits = next(count for count in range(4, 18) if len({f"{cut:.{count}g}" for cut in cuts}) == len(cuts))
    groups = {}
    for low, high in pairwise([-np.inf, *cuts, np.inf]):
        ends = [
            f"{words} {end:.{digits}g}" for words, end in (("over", low), ("up to", high)) if np.isfinite(end)
        ]
        groups[", ".join(ends)] = (low < values) & (values <= high) & ~missing
    return {name: members for name, members in (groups | {"missing": missing}).items() if members.any()}
