"""A horizon, in which the same cases serve every step: its values at Γ = 1, by backward induction on them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchope.estimators.bounds.cases import Cases
from torchope.estimators.estimands import Schedule
from torchope.features.transitions import Transitions

WORK, MEMORY = 300_000, 20_000_000  # cases times steps
FEW_CASES = 1_000  # below which only memory thins them

# From each case's share of its weight at a step, to a regression of outcomes that gives V at S and at S'.
Regression = Callable[[Tensor], Callable[[Tensor], tuple[Tensor, Tensor]]]


@dataclass(frozen=True, eq=False)
class Steps:
    schedule: Schedule
    count: int

    @property
    def most_cases(self) -> int:
        return max(WORK // self.count, min(FEW_CASES, MEMORY // self.count))

    @cached_property
    def target(self) -> Tensor:
        """The mean over the steps, by which the cases are weighed."""
        first = self.schedule(0)
        changes = (table - first for table in map(self.schedule, range(self.count)) if table is not first)
        return (first + sum(changes) / self.count).clamp_min(0)

    def carry(self, alive: Tensor) -> Tensor:
        return alive

    def cost(self, alive: Tensor) -> Tensor:
        return 0 * alive

    def factors(self, rows: Transitions, cases: Cases, steps: Iterable[int]) -> Iterator[Tensor]:
        """Each step's π_e over the mean's. The very same tensor says that nothing has changed."""

        def chance(table: Tensor) -> Tensor:
            # A state whose logged actions the step never takes keeps its cases.
            return table[rows.state, cases.level % table.shape[1], rows.action] + 1e-6

        usual, known = chance(self.target), None
        for table in map(self.schedule, steps):
            if table is not known:
                known, factor = table, chance(table) / usual
            yield factor

    def temporal_differences(
        self, rows: Transitions, cases: Cases, regression: Regression, kept: Tensor | slice
    ) -> tuple[Tensor, Tensor]:
        """R + V_t+1(S') − V_t(S), [the kept cases, steps], and V_0(S) at every case."""
        later, known, found = torch.zeros_like(rows.reward), None, []
        for factor in self.factors(rows, cases, reversed(range(self.count))):
            if factor is not known:
                known, values = factor, regression(factor)
            outcome = rows.reward + later * ~rows.terminal
            now, later = values(outcome)
            found.append((outcome - now)[kept])
        return torch.stack(found[::-1], 1), now
