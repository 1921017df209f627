"""Actions as a network's inputs: a choice by its terms, and a dose by its amounts, with no grid."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchope.features.encoding import soften
from torchope.features.grouping import fingerprint
from torchope.features.transitions import Transitions
from torchope.logs import doses

DRAWS = 8


@dataclass(frozen=True, eq=False)
class Options:
    """What a policy may do at each state, and with what chance."""

    inputs: Tensor  # [m, D, r], or [1, D, r] if all states have the same
    chances: Tensor  # [m, K or 1, D]

    @classmethod
    def of(cls, data: Transitions, target: Tensor, amounts: Tensor | None = None) -> "Options":
        """`amounts`, [m, D, parts], are the target's own doses, if it has named them."""
        if data.dose is None:
            return cls(every_action(data)[None], target)
        amounts = _from_cells(data, target) if amounts is None else amounts
        even = target.new_full((1, 1, amounts.shape[1]), 1 / amounts.shape[1])
        return cls(_of_doses(data, amounts), even.expand(len(amounts), 1, -1))

    @property
    def key(self) -> str:
        return fingerprint(self.inputs, self.chances)

    def at(self, state: Tensor) -> Tensor:
        return self.inputs[state] if len(self.inputs) > 1 else self.inputs.expand(len(state), -1, -1)


def logged_actions(data: Transitions) -> Tensor:
    """[n, r]"""
    return every_action(data)[data.action] if data.dose is None else _of_doses(data, data.dose)


def every_action(data: Transitions) -> Tensor:
    """[A, r]. A dose's cell is shown by the dose that it stands for."""
    if data.dose is not None:
        return _of_doses(data, _points(data))
    terms = data.terms_by_action * data.action_spread
    return (2 * (terms - terms.mean(0))).float()


def logged_doses(data: Transitions) -> Tensor | None:
    """The logging policy's, [m, 1, parts]. Where a trajectory stops, its last dose stands in."""
    if data.dose is None:
        return None
    amounts = data.dose.mean(0).repeat(len(data.states), 1)
    amounts[data.next_state] = data.dose
    amounts[data.state] = data.dose
    return amounts[:, None]


def _of_doses(data: Transitions, amounts: Tensor) -> Tensor:
    """Standardised, with indicators for the parts that are categories."""
    assert data.dose is not None and data.terms is not None
    columns = []
    for axis, logged, values in zip(data.terms.grid, data.dose.T, amounts.unbind(-1), strict=True):
        if axis.knots:
            within = values.clamp(logged.min(), logged.max())
            columns.append(soften((within - logged.mean()) / logged.std().clamp_min(1e-300))[..., None])
        else:
            place = (values[..., None] - values.new_tensor(axis.atoms)).abs().argmin(-1)
            columns.append(2 * nn.functional.one_hot(place, len(axis.atoms)) - 2 / len(axis.atoms))
    return torch.cat(columns, -1).float()


def _points(data: Transitions) -> Tensor:
    assert data.terms is not None
    return data.reward.new_tensor(doses.points(data.terms.grid))


def _from_cells(data: Transitions, target: Tensor) -> Tensor:
    """One dose's weights on the cells have that dose for their mean. Any other weights are drawn from."""
    assert data.terms is not None
    chances, points = target.mean(1), _points(data)
    mean = chances @ points
    if (data.terms.weights(mean) - chances).abs().sum(1).mean() < 0.01:
        return mean[:, None]
    shift = torch.rand(len(chances), 1, generator=torch.Generator().manual_seed(0)).to(chances)
    ranks = (torch.arange(DRAWS).to(chances) + shift) / DRAWS
    return points[torch.searchsorted(chances.cumsum(1), ranks).clamp(max=len(points) - 1)]
