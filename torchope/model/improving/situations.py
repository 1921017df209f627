"""What a learned policy tells apart: the logged states and, over a horizon, the step.

They need not be the model's states, which hold the step only if outcomes depend on it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchope.base.settings import Settings
from torchope.features.grouping import total
from torchope.logs.rows import Column, Rows
from torchope.logs.spelling import column_key
from torchope.model.fitted import Fitted
from torchope.policies import Target
from torchope.policies.stepping import STEP, first_step
from torchope.policies.views import as_frame

MOST_PHASES, MOST_CELLS = 50, 2_000_000


def states_of(rows: Rows) -> pd.DataFrame:
    return as_frame(rows)(rows.own_states())


@dataclass(frozen=True, eq=False)
class Situations:
    """Each is phase · states + state. The last steps have a phase each, and earlier ones share the first."""

    fitted: Fitted
    steps: int  # 1 if there is no horizon
    phases: int

    @classmethod
    def of(cls, fitted: Fitted, settings: Settings) -> "Situations":
        rows, steps = fitted.logs._rows, settings.steps or 1
        # A state column of that name takes the step's place.
        named = any(column_key(column.name) == STEP for column in rows.own_columns)
        most = 1 if named else min(MOST_PHASES, MOST_CELLS // (len(rows.states) * len(rows.actions)))
        return cls(fitted, steps, max(1, min(steps, most)))

    def __len__(self) -> int:
        return self.phases * len(self.fitted.logs._rows.states)

    def phase(self, step: int) -> int:
        return max(0, step - (self.steps - self.phases))

    @cached_property
    def rows(self) -> Rows:
        """The logs, with these as their states. A phase is known by its last step."""
        rows = self.fitted.logs._rows
        if self.phases == 1:
            return rows
        last = first_step(rows) + np.arange(self.steps - self.phases, self.steps)
        states = np.column_stack(
            [np.tile(rows.own_states(), (self.phases, 1)), last.repeat(len(rows.states))]
        )
        return replace(rows, states=states, state_columns=(*rows.own_columns, Column(STEP)))

    def laid_out(self, target: Target) -> Tensor:
        """A policy of the state at each, [situations, A]."""
        tables, states = [target] * self.phases, np.arange(len(target.probabilities))
        if target.varies(self.steps):
            tables = [target.at(step, states) for step in range(self.steps - self.phases, self.steps)]
        return self.fitted.data.reward.new_tensor(
            np.concatenate([table.probabilities[:, 0] for table in tables])
        )

    def by_phase(self, policy: Tensor) -> list[Tensor]:
        """From [situations, A] to each phase's probabilities at the model's states, [m, 1, A]."""
        return [self.fitted.data.at_states(table)[:, None] for table in policy.chunk(self.phases)]

    def gather(self, values: Tensor) -> Tensor:
        """Sums from the model's states to the logged ones."""
        index = self.fitted.data.logged_state
        return values if index is None else total(values, index, len(self) // self.phases)

    def evidence(self, step: int) -> Tensor:
        """The rows at each of the model's states that speak for a step, [m]."""
        data, clock = self.fitted.data, self.fitted.clock
        if clock is None or self.steps == 1:
            return data.presence
        return data.presence * (data.states[:, -1] == min(step, clock.last))

    @cached_property
    def evidence_by_phase(self) -> Tensor:
        found = self.fitted.data.presence.new_zeros(self.phases, len(self.fitted.data.states))
        for step in range(self.steps):
            found[self.phase(step)] += self.evidence(step)
        return found

    @cached_property
    def presence(self) -> Tensor:
        """The rows that speak for each situation."""
        return torch.cat([self.gather(rows) for rows in self.evidence_by_phase])

    def mean(self, values: Tensor, power: int = 1) -> Tensor:
        """From [m, A] to [situations, A], weighted by the evidence's shares to a power."""
        sums = [self.gather(rows[:, None] ** power * values) for rows in self.evidence_by_phase]
        return torch.cat(sums) / self.presence.clamp_min(1e-100)[:, None] ** power
