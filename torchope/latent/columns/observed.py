"""The rows as the latent model reads them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from torchope.features.grouping import chunks, group, total
from torchope.features.kernels import PIECE
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.latent.columns.menu import Menu, menu_of
from torchope.latent.columns.observations import Observation, copies, label_levels, read
from torchope.latent.columns.plan import Plan
from torchope.latent.columns.successors import successor_columns

Layout = dict[str, tuple[tuple[int, ...], int]]

# How a row is entered: by the last action, or after a gap, or cut off from its past, or as the first.
GAP, CUT, START = -1, -2, -3
IMPOSSIBLE = -1e4  # a log chance


@dataclass(frozen=True, eq=False)
class Observed:
    """Rows of the logs. Every tensor's last dimension runs over them, which suits vector instructions."""

    # For each part of a row (proxy, action, next_state, reward): the sizes of its choices, and how many
    # measurements it has. `columns` holds them under "PART.choices" and "PART.values".
    layout: Layout
    # Also: state, action, weight (of one logged row), count (that of all the rows pooled into this one) and,
    # where they apply, entry, cell, arrival, lost, label, successors, copies and action_terms.
    columns: dict[str, Tensor]
    menu: Menu = field(default_factory=Menu)

    def __len__(self) -> int:
        return len(self.columns["state"])

    def __getitem__(self, name: str) -> Tensor:
        return self.columns[name]

    @property
    def cells(self) -> int:
        """How many pairs of a discrete state and an action were logged."""
        return int(self["cell"].max()) + 1 if "cell" in self.columns else 0

    def shape(self, part: str) -> tuple[tuple[int, ...], int]:
        return self.layout.get(part, ((), 0))

    def proxies(self, plan: Plan) -> Tensor:
        """As numbers, [n, their codes and then their measurements], and zero where they are missing."""
        blocks = [self["count"].new_zeros(len(self), 0)]
        for index, proxy in enumerate(proxy for proxy in plan.proxies if proxy.choices > 1):
            choice = self["proxy.choices"][index]
            blocks.append(proxy.codes.to(blocks[0])[choice] * (choice[:, None] >= 0))
        if "proxy.values" in self.columns:
            blocks.append(self["proxy.values"].nan_to_num().T)
        return torch.cat(blocks, 1)

    def sample(self, most: int) -> "Observed":
        return self.take(slice(None, None, len(self) // most + 1))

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
        rows = replace(self, columns={name: line for name, line in self.columns.items() if name != "entry"})
        if "cell" not in self.columns or any(measurements for _, measurements in self.layout.values()):
            return rows, torch.arange(len(self), dtype=torch.int32, device=self["state"].device)
        index, first = group(*(line for column in rows.columns.values() for line in torch.atleast_2d(column)))
        rows = rows.take(first)
        rows.columns["count"] = total(self["count"].double(), index, len(first)).float()
        return rows, index.int()


def observe(plan: Plan, data: Transitions, features: Representation) -> Observed:
    """One row for each transition, in order."""
    menu, width, choices = menu_of(data)
    layout: Layout = {"action": ((width,), 0)}
    columns = {"state": data.state, "action": data.action} | choices
    # Equal weights are one number, expanded.
    weight = data.weight[: None if data.weight.stride(0) else 1].float().expand(len(data))
    columns |= {"entry": _entries(data), "weight": weight, "count": weight}
    parts = {"proxy": plan.proxies, "next_state": plan.next_state, "reward": plan.reward}
    for part, observations in parts.items():
        if observations:
            layout[part], tensors = _part(observations, data, features)
            columns |= {f"{part}.{name}": tensor for name, tensor in tensors.items()}
    if plan.copied:
        columns["copies"] = torch.stack(
            [copies(plan.proxies[owner], data) & (owner in plan.copied) for owner in plan.owners]
        )
    if plan.labelled:
        columns["label"] = label_levels(data, plan.support).to(torch.int8)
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
    observations: list[Observation], data: Transitions, features: Representation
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
