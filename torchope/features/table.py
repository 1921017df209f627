"""States as the cells of a table: the paper's kernel 1{s = s'}, under which every regression is a count."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchope.features.grouping import chunks, group, total
from torchope.features.representation import DEGREE, MOST_TERMS, Representation, contrasts, paired
from torchope.features.transitions import Transitions

BORROWED_ROWS = 0.5  # that a state's π_b takes from all the others
IMAGINED_ROWS = 0.05  # that a cell has at each level, for its variance
OTHER_ROWS = 4.0  # from other clusters, that a cell needs to predict a row


@dataclass(frozen=True, eq=False)
class DeltaFeatures(Representation):
    """One indicator for each state."""

    states: int
    points: Tensor | None = None  # indicators of every state's categories
    sample_rows = 100_000
    negligible = 0.02

    def __len__(self) -> int:
        return self.states

    @property
    def width(self) -> int:
        return self.states

    def __call__(self, state: Tensor) -> Tensor:
        return nn.functional.one_hot(state, self.states).double()

    def linear(self, state: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda coefficients: coefficients.index_select(0, state)

    def apply(self, coefficients: Tensor) -> Tensor:
        return coefficients

    def regress(self, state: Tensor, values: Tensor, weight: Tensor, penalty: float = 0.0) -> Tensor:
        rows = total(weight, state, self.states) + penalty
        return total(weight[:, None] * values, state, self.states) / rows.clamp_min(1e-300)[:, None]

    def residuals(self, data: Transitions, cluster: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """A cell's mean leaves out the row's cluster: there, what came of it decides which rows follow."""
        cell = group(data.state, data.action)[0]
        part, first = group(cell, cluster)
        cell = cell[first]

        def left(values: Tensor, weight: Tensor) -> Tensor:
            weight = weight[:, None]
            sums = total(torch.cat([weight * values, weight, weight**2], 1), part, len(cell))
            others = total(sums, cell, int(cell.max()) + 1)[cell] - sums
            mass, square = others[:, -2:-1], others[:, -1:]
            enough = (mass > 1e-6) & (mass**2 > (OTHER_ROWS - 1e-6) * square)
            means = (others[:, :-2] / mass).where(enough, 0.0)
            return (values - means.index_select(0, part)).mul_(enough[part])

        return left

    def behaviour(self, data: Transitions, mass: Tensor, seed: int) -> Tensor:
        counts = total(mass, data.state * data.actions + data.action, self.states * data.actions)
        counts = counts.view(self.states, data.actions, -1).mT
        overall = counts.sum(0) + 1e-9
        counts = counts + BORROWED_ROWS * overall / overall.sum(1, keepdim=True)
        return counts / counts.sum(2, keepdim=True)

    def variances(
        self, state: Tensor, inputs: Tensor, noise: Tensor, wanted: Tensor, usual: Tensor
    ) -> Tensor:
        gram = IMAGINED_ROWS * torch.eye(inputs.shape[1]).to(inputs)
        spread = usual * gram
        for part in chunks(len(state)):
            products = inputs[part, :, None] * inputs[part, None]
            gram = gram + total(products, state[part], self.states)
            spread = spread + total(products * noise[part, None, None], state[part], self.states)
        lever = torch.linalg.solve(gram.expand(self.states, -1, -1), wanted[:, :, None])
        return (lever.mT @ spread @ lever).flatten()

    def summary(self, data: Transitions) -> Tensor:
        codes = data.states[data.state].long().T
        columns = [
            contrasts(size).to(code.device)[code] for size, code in zip(data.state_sizes, codes, strict=True)
        ]
        by_degree = [column[:, degree : degree + 1] for degree in range(DEGREE) for column in columns]
        return torch.cat(by_degree, 1)[:, :MOST_TERMS]

    def with_levels(self, codes: Tensor, level: Tensor) -> "DeltaFeatures":
        assert self.points is not None
        return DeltaFeatures(self.states * len(codes), paired(self.points, codes))
