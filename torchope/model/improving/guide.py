"""What one half of the logs says of any policy of the state: its value, its slopes and their errors."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchope.base.settings import Settings
from torchope.diagnostics.overlap import MOST_UNLOGGED, unlogged_chance
from torchope.estimators.leaning import SURPRISE
from torchope.estimators.objective import Objective, Values
from torchope.features.grouping import total
from torchope.improvement.advantages import advantages, distrusted, level_shares, standard_errors, surprises
from torchope.improvement.search import Charges, Slopes
from torchope.model.estimate import estimate
from torchope.model.fitted import Belief, Fitted


@dataclass(frozen=True, eq=False)
class Guide:
    """Policies are [m, A]."""

    fitted: Fitted
    settings: Settings

    @cached_property
    def beliefs(self) -> list[Belief]:
        """The fitted model's, unless labels refute it, and then its rivals'."""
        labelled = self.fitted.labelled
        first = labelled[0] if labelled and labelled[1] < SURPRISE else self.fitted.belief
        return [first, *self.fitted.rival_beliefs]

    def value(self, policy: Tensor) -> float:
        return self._values(self.beliefs[0], policy).value

    def slopes(self, policy: Tensor, following: Tensor | None = None) -> Slopes:
        """Where `policy` goes, and each action's worth there if it acts afterwards, or `following` does."""
        visits, found = [], []
        for belief, shares in zip(self.beliefs, self._shares, strict=True):
            estimated = estimate(belief, policy[:, None], self.settings)
            values = self._values(belief, policy if following is None else following)
            found.append(advantages(values, belief.posterior, shares, estimated.at_nodes))
            steps = self.rows * estimated.ratio.clamp_min(1e-12)
            visits.append(steps / steps.sum() / estimated.headline.cost)
        return Slopes(visits[0], torch.stack(found))

    def charges(self, anchor: Tensor, free: Tensor, caution: float) -> Charges:
        if not caution:
            return Charges(anchor, torch.zeros_like(anchor), free, caution)
        belief, data = self.beliefs[0], self.fitted.data
        squares = surprises(data, belief.posterior, self._values(belief, anchor), self._objective)
        errors = standard_errors(data, belief.posterior, belief.features, self._shares[0], squares)
        errors = distrusted(errors, float(data.mean(squares)))
        always = torch.eye(data.actions).to(anchor)[:, None, None].expand(-1, len(anchor), 1, -1)
        unlogged = torch.stack([unlogged_chance(data, belief.posterior, own, None) for own in always], 1)
        return Charges(anchor, errors, free & (unlogged <= MOST_UNLOGGED), caution)

    @cached_property
    def rows(self) -> Tensor:
        return action_counts(self.fitted).sum(1)

    @cached_property
    def _shares(self) -> list[Tensor]:
        return [level_shares(own.data, own.posterior, own.features) for own in self.beliefs]

    @property
    def _objective(self) -> Objective:
        return Objective(self.settings.objective, self.settings.gamma)

    def _values(self, belief: Belief, policy: Tensor) -> Values:
        return belief.outcomes.solve(policy[:, None], self._objective)


def action_counts(fitted: Fitted) -> Tensor:
    """[m, A]: the logged steps by their weights, those that do not show what came next included."""
    rows, data = fitted.logs._rows, fitted.data
    cell = torch.as_tensor(rows.state * data.actions + rows.action, device=data.row.device)
    weight = data.reward.new_ones(len(cell)) if rows.weight is None else data.reward.new_tensor(rows.weight)
    return total(weight / weight.mean(), cell, len(data.states) * data.actions).view(-1, data.actions)
