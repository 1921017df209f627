"""d_t for a fixed horizon: how often the target is in s at step t, over how often all the rows are.

The flow moment becomes a recursion with nothing to solve for. For every h,

    E[ d_0(S) h(S) ] = E[ h(S₀) ],    E[ d_t+1(S) h(S) ] = E[ d_t(S) ρ h(S') ],

with h = 0 after an ending. The mean of d_t ρ is the chance that an episode lasts until step t. This is
marginalised importance sampling (Xie, Ma and Wang 2019).
"""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from torchope.features.grouping import fixed_by, total
from torchope.features.kernels import GaussianFeatures
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.ratio.kernel.chain import LEAST_MEAN_RATIO

# With less, a lone far row of high ρ hands its weight back to itself, and that grows from step to step.
RIDGE = 10.0


class StepRatios(ABC):
    """Over the nodes of a walk. A step's `mass` is the target's chance of being at each."""

    def __init__(self, walk: Transitions, size: int) -> None:
        self.walk, self.size = walk, size
        self.start = total(walk.start_weight, walk.starts, size) / len(walk.starts)
        self.rows = total(walk.weight, walk.state, size)

    @staticmethod
    def of(walk: Transitions, features: Representation) -> "StepRatios":
        return (
            _Smooth(walk, features)
            if isinstance(features, GaussianFeatures)
            else _Counted(walk, len(features))
        )

    def step(self, mass: Tensor, importance: Tensor) -> tuple[Tensor, Tensor]:
        """d at this step, and the next step's mass. `importance` is each row's ρ."""
        walk = self.walk
        leaving = walk.weight * walk.outcome_weight * importance
        ratio = self._ratio(mass, total(leaving, walk.state, self.size))
        carried = ratio[walk.state] * leaving * ~walk.terminal
        kept = self._believed(total(carried * walk.move_weight, walk.next_state, self.size))
        going = carried.sum().clamp(0, float(mass.sum()))
        return len(walk) * ratio, kept * (going / kept.sum() if kept.sum() > 0 else 0)

    @abstractmethod
    def _ratio(self, mass: Tensor, outflow: Tensor) -> Tensor:
        """What turns the rows' `outflow` at each node into its `mass`."""

    def _believed(self, mass: Tensor) -> Tensor:
        return mass


class _Counted(StepRatios):
    def _ratio(self, mass: Tensor, outflow: Tensor) -> Tensor:
        return (mass / outflow.maximum(LEAST_MEAN_RATIO * self.rows)).where(self.rows > 0, 0.0)

    def _believed(self, mass: Tensor) -> Tensor:
        """Signed posteriors can leave a state with negative flow, which no chain has."""
        return mass.clamp_min(0)


class _Smooth(StepRatios):
    def __init__(self, walk: Transitions, features: GaussianFeatures) -> None:
        super().__init__(walk, len(features))
        gram = RIDGE * torch.diag((torch.arange(features.width) > 0).to(self.rows))
        for part in features.every_state():
            design = features(part) * self.rows[part, None].sqrt()
            gram.addmm_(design.T, design)
        self.features, self.root = features, torch.linalg.cholesky(gram)

    def _ratio(self, mass: Tensor, outflow: Tensor) -> Tensor:
        coefficients = torch.cholesky_solve(self.features.collect(mass)[:, None], self.root)
        ratio = self.features.apply(coefficients)[:, 0] * self._reached(mass)
        # Values that go on along a line weigh some rows negatively. The score must too, to show their error.
        ratio = ratio if self.features.straight.any() else ratio.clamp_min(0)
        whole = ratio @ outflow
        return ratio * (mass.sum() / whole if whole > 0 else 0)

    def _reached(self, mass: Tensor) -> Tensor | float:
        """d_t is exactly 0 at a step or a category that the target is not in, which smooth features blur."""
        reached: Tensor | float = 1.0
        for kind in self._kinds:
            reached = reached * (total(mass.abs(), kind, int(kind.max()) + 1) > 0)[kind]
        return reached

    @cached_property
    def _kinds(self) -> list[Tensor]:
        """At every node: the step if the state holds it, and each column that the step fixes."""
        walk = self.walk
        nodes, sizes = self.size // len(walk.states), walk.state_sizes
        timed = [len(sizes) - 1] * (walk.untimed_state is not None)
        columns = [column for column, size in enumerate(sizes) if size and column not in timed]
        at_rows = (walk.states[walk.state // nodes, column] for column in columns)
        timed += [
            column for column, values in zip(columns, at_rows, strict=True) if fixed_by(walk.step, values)
        ]
        return [walk.states[:, column].long().repeat_interleave(nodes) for column in timed]
