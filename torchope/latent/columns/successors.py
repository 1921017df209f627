"""A discrete next state, or an ending, as a choice among those that its cell (s, a) was logged to have.

A row that went on to an unseen state made one of the choices that go on. Where its cell shows none, going on
is one choice more.
"""

import torch
from torch import Tensor

from torchope.features.grouping import group, total
from torchope.features.transitions import Transitions
from torchope.latent.columns.observations import FEW_VALUES

MOST_SUCCESSORS = 64  # the bits of a set of them
SPARSE_SHARE = 0.05  # of rows whose move was seen only once, in a cell that was seen more often


def survey_moves(data: Transitions) -> tuple[bool, bool, bool]:
    """Whether next states vary within cells, whether too widely to model, and whether they fix the reward."""
    cell = group(data.state, data.action)[0]
    if data.follow_up:
        listed = _listed(cell, data)
        data, cell = data.take(listed), cell[listed]
    move, moves = group(cell, data.next_state, data.terminal)
    cell_rows, move_rows = torch.bincount(cell)[cell[moves]], torch.bincount(move)
    repeated = int(move_rows[cell_rows > 1].sum())
    novel = int(((move_rows == 1) & (cell_rows > 1)).sum())
    successors = int(torch.bincount(cell[moves]).max())
    sparse = novel > SPARSE_SHARE * repeated or 2 * repeated < len(data) or successors > MOST_SUCCESSORS
    differs = (data.reward != data.reward[moves][move]) & ~data.lost
    few = len(data.reward[data.lost].unique()) <= FEW_VALUES
    return successors > 1, sparse, few and not differs.any() and len(data) - len(moves) >= 10


def successor_columns(cell: Tensor, data: Transitions, by_reward: bool) -> dict[str, Tensor]:
    """How many successors each row's cell has, and which it made: a place, or a set of them in bits.

    With `by_reward` the reward follows from the move, and so narrows that set.
    """
    kind = group(cell, data.reward)[0] if by_reward and data.follow_up else cell.long()
    rows = _listed(kind, data).nonzero()[:, 0]
    move, first = group(kind[rows], data.next_state[rows], data.terminal[rows])
    first = rows[first]
    key = (cell[first].long() * len(data.states) + data.next_state[first]) * 2 + data.terminal[first]
    successors = torch.bincount(cell[first], minlength=int(cell.max()) + 1)
    slot = key.argsort(stable=True).argsort() - (successors.cumsum(0) - successors)[cell[first]]
    slot = slot.clamp(max=MOST_SUCCESSORS - 1)
    counts = successors.clamp(1, MOST_SUCCESSORS).to(torch.int8)
    if not data.follow_up:
        return {"successors": counts[cell], "next_state.choices": slot.to(torch.int8)[move][None]}
    bits = torch.ones_like(slot) << slot
    possible = total(bits * ~data.terminal[first], kind[first], int(kind.max()) + 1)[kind]
    possible[rows] = bits[move]
    return {"successors": counts[cell], "possible_choices": possible.where(data.seen, -1)}


def _listed(kind: Tensor, data: Transitions) -> Tensor:
    """The rows that show a successor, with the lost ones of each kind that never shows where it goes."""
    shown = total(data.moved.long(), kind, int(kind.max()) + 1) > 0
    return data.moved | data.terminal | (data.lost & ~shown[kind])
