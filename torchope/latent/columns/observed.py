"""The rows as the latent model reads them."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from torchope.features.grouping import chunks, group, total
from torchope.features.kernels import PIECE, Features
from torchope.features.transitions import Transitions
from torchope.latent.columns.menu import Menu, menu_of
from torchope.latent.columns.observations import Observation, copies, label_levels, read
from torchope.latent.columns.plan import Plan
from torchope.latent.columns.successors import successor_columns

Layout = dict[str, tuple[tuple[int, ...], int]]

# How a row is entered: by the last action, or after a gap, or cut off from its past, or as the first.
GAP, CUT, START = -1, -2, -3


@dataclass(frozen=True, eq=False)
class Observed:
    """Rows of the logs. Every tensor's last dimension runs over them, which suits vector instructions."""

    # For each part of a row (proxy, action, next_state, reward): the sizes of its choices, and how many
    # measurements it has. `columns` holds them under "PART.choices" and "PART.values".
    layout: Layout
    # Also: state, action, weight (of one logged row), count (that of all the rows pooled into this one) and,
    # where they apply, entry, cell, arrival, lost, label, successors, copies and action_terms.
    columns: dict[str, Tensor]
    menu: Menu | None = (
        None  # if the action's choice is among these, and its head gives weights of their terms
    )

    def __len__(self) -> int:
        return len(self.columns["state"])

    def __getitem__(self, name: str) -> Tensor:
        return self.columns[name]

    def take(self, index: Tensor | slice) -> "Observed":
        """Rows that lose their predecessor are marked as cut. A slice must begin where a chain does."""
        if isinstance(index, slice):
            return replace(self, columns={name: column[..., index] for name, column in self.columns.items()})
        taken = {name: column.index_select(-1, index) for name, column in self.columns.items()}
        if "entry" in taken:
            taken["entry"].masked_fill_((index.diff(prepend=index[:1]) != 1) & (taken["entry"] >= GAP), CUT)
        return replace(self, columns=taken)

    def pieces(self) -> list[slice]:
        """Slices of a size that suits the processor's cache, between which no chain runs."""
        if "entry" not in self.columns:
            return list(chunks(len(self), PIECE))
        openings = (self["entry"] < GAP).nonzero()[:, 0]
        cuts = openings[(openings // (PIECE // 2)).diff(prepend=openings[:1] - 1) > 0]
        return [slice(*ends) for ends in pairwise([*cuts.tolist(), len(self)])]

    @cached_property
    def pooled(self) -> tuple["Observed", Tensor]:
        """For a model with no chain: the distinct rows, and each row's place among them."""
        rows = replace(self, columns={name: own for name, own in self.columns.items() if name != "entry"})
        if "cell" not in self.columns or any(measurements for _, measurements in self.layout.values()):
            return rows, torch.arange(len(self), dtype=torch.int32, device=self["state"].device)
        index, first = group(*(line for column in rows.columns.values() for line in torch.atleast_2d(column)))
        rows = rows.take(first)
        rows.columns["count"] = total(self["count"].double(), index, len(first)).float()
        return rows, index.int()


def observe(plan: Plan, data: Transitions, features: Features) -> Observed:
    """One row for each transition, in order."""
    layout: Layout = {"action": ((data.actions,), 0)}
    columns = {"state": data.state, "action": data.action, "action.choices": data.action[None]}
    # Equal weights are one number, expanded.
    menu, weight = None, data.weight[: None if data.weight.stride(0) else 1].float().expand(len(data))
    if data.terms is not None:
        menu, option, columns["action_terms"] = menu_of(data)
        layout["action"], columns["action.choices"] = ((menu.terms.shape[1],), 0), option[None]
    columns |= {"entry": _entries(data), "weight": weight, "count": weight}
    for part, observations in (
        ("proxy", plan.proxies),
        ("next_state", plan.next_state),
        ("reward", plan.reward),
    ):
        if observations:
            layout[part], tensors = _part(observations, data, features)
            columns |= {f"{part}.{name}": tensor for name, tensor in tensors.items()}
    if plan.copied:
        columns["copies"] = torch.stack(
            [copies(plan.proxies[owner], data) & (owner in plan.copied) for owner in plan.owners]
        )
    if plan.labelled:
        columns["label"] = label_levels(data, plan.form).to(torch.int8)
    if data.discrete:
        columns["cell"] = group(data.state, data.action)[0].int()
    if plan.moves:
        columns |= successor_columns(columns["cell"], data, by_reward=not plan.reward)
        layout["next_state"] = ((int(columns["successors"].max()),), 0)
    if plan.reward:
        columns["arrival"] = (2 * data.next_state + data.terminal).int()
        if data.lost.any():
            columns["lost"] = data.lost
    return Observed(layout, columns, menu)


def _entries(data: Transitions) -> Tensor:
    entry = data.action.roll(1).short().where(data.follows, GAP)
    entry[data.position % (PIECE // 2) == 0] = CUT
    return entry.masked_fill_(data.position == 0, START)


def _part(
    observations: list[Observation], data: Transitions, features: Features
) -> tuple[tuple[tuple[int, ...], int], dict[str, Tensor]]:
    sizes: list[int] = []
    found: dict[str, list[Tensor]] = {"choices": [], "values": []}
    for observation in observations:
        choice, measurement = read(observation, data, features)
        if observation.choices > 1:
            sizes.append(observation.choices)
            found["choices"].append(choice)
        if observation.trend:
            found["values"].append(measurement)
    tensors = {name: torch.stack(lines) for name, lines in found.items() if lines}
    return (tuple(sizes), len(found["values"])), tensors
