"""What one half of the logs says of any policy of the state: its value, its slopes and their errors."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchope.base.settings import Settings
from torchope.diagnostics.overlap import MOST_UNLOGGED, unlogged_chance
from torchope.estimators.estimands import Estimand
from torchope.estimators.values.learner import level_shares
from torchope.estimators.values.sharing import Products
from torchope.features.kernels import as_gaussian
from torchope.improvement.advantages import (
    advantages,
    distrusted,
    dose_errors,
    squared_residuals,
    standard_errors,
)
from torchope.improvement.menu import Menu
from torchope.improvement.search import Charges, Slopes
from torchope.inference.combination import SURPRISE
from torchope.model.fitted import Fitted
from torchope.model.improving.situations import Situations
from torchope.model.nuisances import Nuisances
from torchope.model.targets import estimand_for


@dataclass(frozen=True, eq=False)
class Guide:
    """Policies are [situations, A]. An objective without a horizon has one step, which stands for all.

    More is better in all that it gives, so a cost changes its sign.
    """

    fitted: Fitted
    settings: Settings

    @cached_property
    def situations(self) -> Situations:
        return Situations.of(self.fitted, self.settings)

    @cached_property
    def models(self) -> list[Nuisances]:
        """The fitted model's, unless labels refute it, and then those of the identified set."""
        labelled = self.fitted.labelled
        first = labelled[0] if labelled and labelled[1].chance < SURPRISE else self.fitted.nuisances
        return [model.chosen(self.settings) for model in (first, *self.fitted.identified_set())]

    def value(self, policy: Tensor) -> float:
        return self.settings.sign * self._estimand(policy).plug_in(self.models[0].learner)

    def slopes(self, policy: Tensor, following: Tensor | None = None) -> Slopes:
        """Where `policy` goes, and each action's worth there if it acts afterwards, or `following` does."""
        found = [
            self._slopes(model, shares, policy, policy if following is None else following)
            for model, shares in zip(self.models, self._shares, strict=True)
        ]
        return Slopes(found[0][0], torch.stack([worth for _, worth in found]))

    def charges(self, menu: Menu, anchor: Tensor, free: Tensor, caution: float) -> Charges:
        """Over the entries of the menu, as `anchor` and `free` are."""
        model, data, situations = self.models[0], self.fitted.data, self.situations
        if not caution:
            return Charges(anchor, torch.zeros_like(anchor), free, caution, data.dose is not None)
        policy = menu.on_cells(anchor)
        squares, steps = torch.zeros_like(data.reward), torch.zeros_like(data.reward)
        for step, stage in enumerate(self._estimand(policy).stages(model.learner)):
            speaks = situations.evidence(step)[data.state].sign() + 1e-9
            squares += speaks * squared_residuals(data, model.posterior, stage)
            steps += speaks
        squares /= steps
        always = torch.eye(data.actions).to(anchor)[:, None, None].expand(-1, len(data.states), 1, -1)
        unlogged = torch.stack([unlogged_chance(data, model.posterior, table).sum(1) for table in always], 1)
        unlogged = menu.at_entries(unlogged)
        if data.dose is None:
            errors = standard_errors(data, model.posterior, model.features, self._shares[0], squares)
            # The cells of a table err independently, and a kernel's neighbours together.
            errors = situations.mean(errors**2, 2).sqrt() if data.discrete else situations.mean(errors)
            errors = menu.at_entries(errors)
        else:
            products = Products(data, model.posterior, as_gaussian(model.features, data))
            offered, usual = anchor.new_tensor(menu.weights), self.fitted.usual_doses
            steady = torch.cat(situations.by_phase(policy), 1).mean(1)
            errors = situations.mean(dose_errors(products, self._shares[0], squares, offered, steady))
            strays = torch.stack([usual.strays(dose[None, None]) for dose in offered], 1)
            unlogged = unlogged.maximum(strays)
        logged = (situations.mean(unlogged) <= MOST_UNLOGGED) & (situations.presence > 0)[:, None]
        errors = distrusted(errors, float(data.mean(squares)))
        return Charges(anchor, errors, free & logged, caution, data.dose is not None)

    def _slopes(
        self, model: Nuisances, shares: Tensor, policy: Tensor, following: Tensor
    ) -> tuple[Tensor, Tensor]:
        situations, nodes = self.situations, model.nodes
        sums = policy.new_zeros(situations.phases, len(policy) // situations.phases, 1 + policy.shape[1])
        ratios = self._estimand(policy).ratios(
            nodes, lambda *problem: model.ratio_learner(self.settings, *problem).fit(), nodes
        )
        stages = self._estimand(following).stages(model.learner)
        for step, (ratio, stage) in enumerate(zip(ratios, stages, strict=True)):
            visits = model.data.presence * nodes.at_states(ratio).clamp_min(0)
            # A situation that this policy never reaches may be reached by the next.
            visits = (visits + 1e-12 * (situations.evidence(step) + 1e-6))[:, None] / len(model.data)
            worth = self.settings.sign * advantages(stage.values, model.posterior, shares, ratio)
            sums[situations.phase(step)] += situations.gather(torch.cat([visits, visits * worth], 1))
        sums = sums.flatten(0, 1)
        return sums[:, 0], sums[:, 1:] / sums[:, :1].clamp_min(1e-300)

    def _estimand(self, policy: Tensor) -> Estimand:
        tables = self.situations.by_phase(policy)
        return estimand_for(lambda step: tables[self.situations.phase(step)], self.settings)

    @cached_property
    def _shares(self) -> list[Tensor]:
        return [level_shares(model.data, model.posterior, model.features) for model in self.models]
