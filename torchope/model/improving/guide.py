"""What one half of the logs says of any policy of the state: its value, its slopes and their errors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchope.base.settings import Settings
from torchope.diagnostics.overlap import MOST_UNLOGGED, UsualDoses, unlogged_chance
from torchope.estimators.headline import capped_ratios
from torchope.estimators.horizon import forwards
from torchope.estimators.leaning import SURPRISE
from torchope.estimators.objective import Objective, Values
from torchope.estimators.values.sharing import Products
from torchope.features.encoding import as_gaussian
from torchope.improvement.advantages import (
    advantages,
    distrusted,
    dose_errors,
    level_shares,
    standard_errors,
    surprises,
)
from torchope.improvement.menu import Menu
from torchope.improvement.search import Charges, Slopes
from torchope.model.belief import Belief
from torchope.model.doubts import rival_beliefs
from torchope.model.estimate import estimate
from torchope.model.fitted import Fitted
from torchope.model.improving.situations import Situations
from torchope.ratio.steps import StepRatios


@dataclass(frozen=True, eq=False)
class Guide:
    """Policies are [situations, A]. An objective without a horizon has one step, which stands for all."""

    fitted: Fitted
    settings: Settings

    @cached_property
    def situations(self) -> Situations:
        return Situations.of(self.fitted, self.settings)

    @cached_property
    def beliefs(self) -> list[Belief]:
        """The fitted model's, unless labels refute it, and then its rivals'."""
        labelled = self.fitted.labelled
        first = labelled[0] if labelled and labelled[1].chance < SURPRISE else self.fitted.belief
        return [own.valued(self.settings) for own in (first, *rival_beliefs(self.fitted))]

    def value(self, policy: Tensor) -> float:
        outcomes, tables = self.beliefs[0].outcomes, self.situations.by_phase(policy)
        if not self.settings.steps:
            return outcomes.solve(tables[0], self._objective).value
        worth = outcomes.final
        for step in reversed(range(self.settings.steps)):
            worth = outcomes.earlier(worth, tables[self.situations.phase(step)])
        return float((outcomes.start * worth).sum())

    def slopes(self, policy: Tensor, following: Tensor | None = None) -> Slopes:
        """Where `policy` goes, and each action's worth there if it acts afterwards, or `following` does."""
        found = [
            self._slopes(belief, shares, policy, policy if following is None else following)
            for belief, shares in zip(self.beliefs, self._shares, strict=True)
        ]
        return Slopes(found[0][0], torch.stack([own for _, own in found]))

    def charges(self, menu: Menu, anchor: Tensor, free: Tensor, caution: float) -> Charges:
        """Over the entries of the menu, as `anchor` and `free` are."""
        belief, data, situations = self.beliefs[0], self.fitted.data, self.situations
        if not caution:
            return Charges(anchor, torch.zeros_like(anchor), free, caution, data.dose is not None)
        policy = menu.on_cells(anchor)
        squares, steps = torch.zeros_like(data.reward), torch.zeros_like(data.reward)
        for step, (values, later) in enumerate(self._values(belief, policy)):
            speaks = situations.evidence(step)[data.state].sign() + 1e-9
            squares += speaks * surprises(data, belief.posterior, values, later, self._objective)
            steps += speaks
        squares /= steps
        always = torch.eye(data.actions).to(anchor)[:, None, None].expand(-1, len(data.states), 1, -1)
        unlogged = torch.stack([unlogged_chance(data, belief.posterior, own, None) for own in always], 1)
        unlogged = menu.at_entries(unlogged)
        if data.dose is None:
            errors = standard_errors(data, belief.posterior, belief.features, self._shares[0], squares)
            # The cells of a table err independently, and a kernel's neighbours together.
            errors = situations.mean(errors**2, 2).sqrt() if data.discrete else situations.mean(errors)
            errors = menu.at_entries(errors)
        else:
            products = Products(data, belief.posterior, as_gaussian(belief.features, data))
            offered, usual = anchor.new_tensor(menu.weights), UsualDoses(data, self.fitted.features)
            steady = torch.cat(situations.by_phase(policy), 1).mean(1)
            errors = situations.mean(dose_errors(products, self._shares[0], squares, offered, steady))
            strays = torch.stack([usual.strays(own[None, None]) for own in offered], 1)
            unlogged = unlogged.maximum(strays)
        logged = (situations.mean(unlogged) <= MOST_UNLOGGED) & (situations.presence > 0)[:, None]
        errors = distrusted(errors, float(data.mean(squares)))
        return Charges(anchor, errors, free & logged, caution, data.dose is not None)

    def _slopes(
        self, belief: Belief, shares: Tensor, policy: Tensor, following: Tensor
    ) -> tuple[Tensor, Tensor]:
        situations = self.situations
        sums = policy.new_zeros(situations.phases, len(policy) // situations.phases, 1 + policy.shape[1])
        steps = zip(self._ratios(belief, policy), self._values(belief, following), strict=True)
        for step, (ratio, (values, _)) in enumerate(steps):
            visits = belief.data.presence * belief.nodes.at_states(ratio).clamp_min(0)
            # A situation that this policy never reaches may be reached by the next.
            visits = (visits + 1e-12 * (situations.evidence(step) + 1e-6))[:, None] / len(belief.data)
            worth = advantages(values, belief.posterior, shares, ratio)
            sums[situations.phase(step)] += situations.gather(torch.cat([visits, visits * worth], 1))
        sums = sums.flatten(0, 1)
        return sums[:, 0], sums[:, 1:] / sums[:, :1].clamp_min(1e-300)

    def _values(self, belief: Belief, policy: Tensor) -> Iterator[tuple[Values, Tensor]]:
        """At each step, with the next step's V."""
        tables, phase = self.situations.by_phase(policy), self.situations.phase
        if steps := self.settings.steps:
            yield from (own[1:] for own in forwards(belief.outcomes, lambda step: tables[phase(step)], steps))
        else:
            values = belief.outcomes.solve(tables[0], self._objective)
            yield values, values.relative

    def _ratios(self, belief: Belief, policy: Tensor) -> Iterator[Tensor]:
        """Each step's d at every node, scaled so that its mean is the steps that it counts for."""
        tables, nodes = self.situations.by_phase(policy), belief.nodes
        if not self.settings.steps:
            found = estimate(belief, tables[0], self.settings)
            usual = belief.data.mean(found.ratio[belief.data.state]).clamp_min(1e-300)
            yield found.at_nodes / usual / found.headline.cost
            return
        flow, known = StepRatios(nodes.walk, nodes.features), None
        mass = flow.start
        for step in range(self.settings.steps):
            if (table := tables[self.situations.phase(step)]) is not known:
                known, importance = (
                    table,
                    nodes.importance(capped_ratios(belief.data, belief.posterior, table)),
                )
            ratio, mass = flow.step(mass, importance)
            yield ratio

    @cached_property
    def _shares(self) -> list[Tensor]:
        return [level_shares(own.data, own.posterior, own.features) for own in self.beliefs]

    @property
    def _objective(self) -> Objective:
        """A step of a horizon carries on as an episode's does."""
        return Objective("episode" if self.settings.steps else self.settings.objective, self.settings.gamma)
