"""The rows as the latent model reads them."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchope.features.grouping import group
from torchope.features.kernels import Features
from torchope.features.transitions import Transitions
from torchope.latent.plan import Plan
from torchope.latent.readings import Reading, raw_values, read

Layout = dict[str, tuple[tuple[int, ...], int]]


@dataclass(frozen=True, eq=False)
class Observed:
    """Distinct rows. The last dimension of every tensor runs over them, which suits vector instructions."""

    # For each part of a row (proxy, action, onward, reward): the sizes of its choices, and how many
    # measurements it has. `columns` holds them under "PART.choices" and "PART.values".
    layout: Layout
    # Also: state, action, cell, arrival, count and, where they apply, label and successors.
    columns: dict[str, Tensor]

    def __len__(self) -> int:
        return len(self.columns["state"])

    def __getitem__(self, name: str) -> Tensor:
        return self.columns[name]

    def take(self, index: Tensor | slice) -> "Observed":
        if isinstance(index, slice):
            return replace(self, columns={name: column[..., index] for name, column in self.columns.items()})
        taken = {name: column.index_select(-1, index) for name, column in self.columns.items()}
        return replace(self, columns=taken)


def observe(plan: Plan, data: Transitions, features: Features) -> tuple[Observed, Tensor]:
    """The distinct rows, and each transition's place among them."""
    layout: Layout = {"action": ((data.actions,), 0)}
    columns = {"state": data.state, "action": data.action, "action.choices": data.action[None]}
    for part, readings in (("proxy", plan.proxies), ("onward", plan.onward), ("reward", plan.reward)):
        if readings:
            layout[part], tensors = _part(readings, data, features)
            columns |= {f"{part}.{name}": tensor for name, tensor in tensors.items()}
    if plan.labelled:
        columns["label"] = raw_values("label", 0, data).nan_to_num(-1).to(torch.int8)
    if data.discrete and (plan.moves or plan.reward):
        columns["cell"] = group(data.state, data.action)[0].int()
    if plan.moves:
        slot, columns["successors"] = _slots(columns["cell"], data)
        layout["onward"], columns["onward.choices"] = ((int(slot.max()) + 1,), 0), slot[None]
    if plan.linked and plan.reward:
        columns["arrival"] = 2 * data.next_state + data.terminal
    ones = data.reward.new_ones(1, dtype=torch.float32).expand(len(data))
    observed = Observed(layout, columns | {"count": ones})
    if not data.discrete or any(measurements for _, measurements in layout.values()):
        return observed, torch.arange(len(data), device=data.row.device)
    index, first = group(*(line for column in columns.values() for line in torch.atleast_2d(column)))
    pooled = observed.take(first)
    pooled.columns["count"] = torch.bincount(index).float()
    return pooled, index


def _part(
    readings: list[Reading], data: Transitions, features: Features
) -> tuple[tuple[tuple[int, ...], int], dict[str, Tensor]]:
    sizes: list[int] = []
    found: dict[str, list[Tensor]] = {"choices": [], "values": []}
    for reading in readings:
        choice, measurement = read(reading, data, features)
        if reading.choices > 1:
            sizes.append(reading.choices)
            found["choices"].append(choice)
        if reading.trend:
            found["values"].append(measurement)
    tensors = {name: torch.stack(lines) for name, lines in found.items() if lines}
    return (tuple(sizes), len(found["values"])), tensors


def _slots(cell: Tensor, data: Transitions) -> tuple[Tensor, Tensor]:
    """The place of each row's outcome among those logged in its cell, and how many those are."""
    move, first = group(cell, data.next_state, data.terminal)
    key = (cell[first].long() * len(data.states) + data.next_state[first]) * 2 + data.terminal[first]
    successors = torch.bincount(cell[first])
    slot = key.argsort().argsort() - (successors.cumsum(0) - successors)[cell[first]]
    return slot.to(torch.int8)[move], successors.to(torch.int8)[cell]
