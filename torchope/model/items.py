"""A fit as one policy over a catalogue sees it: each group of actions filled as that policy fills it."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchope.diagnostics.checks import Check
from torchope.diagnostics.memory import Memory
from torchope.estimators.doubly_robust import DoublyRobust
from torchope.estimators.weights import capped_ratios
from torchope.estimators.within import Balanced, balanced, state_terms, unexplained_effects
from torchope.features.actions import group_centres
from torchope.inference.interval import BiasBound, Inference
from torchope.latent.posterior import Posterior, expectation
from torchope.model.fitted import Fitted
from torchope.model.nuisances import NetworkCache, Nuisances
from torchope.model.targets import placed
from torchope.policies import Target

MOST_GAP = 0.05  # standard deviations


@dataclass(frozen=True, eq=False)
class ForItems(Fitted):
    plain: Fitted = field(kw_only=True)
    target: Target = field(kw_only=True)

    @classmethod
    def of(cls, fitted: Fitted, target: Target) -> Fitted:
        """The very same fit, unless some group holds several actions."""
        if target.items is None or isinstance(fitted, cls) or len(target.items.shares) == fitted.data.actions:
            return fitted
        # The latest is kept, for the bounds and the curve that follow its assessment.
        latest = vars(fitted).get("_for_items")
        if latest is None or latest.target.items is not target.items:
            shared = {part.name: getattr(fitted, part.name) for part in fields(Fitted)}
            latest = vars(fitted)["_for_items"] = cls(**shared, plain=fitted, target=target)
        return latest

    @cached_property
    def posterior(self) -> Posterior:
        return self._filled(self.plain.posterior)

    @cached_property
    def naive(self) -> Nuisances:
        plain = self.plain
        return self.nuisances if plain.naive is plain.nuisances else self.under(plain.naive.posterior)

    @cached_property
    def memory(self) -> Memory | None:
        return self.plain.memory

    @cached_property
    def _network(self) -> NetworkCache:
        return self.plain._network

    def under(self, posterior: Posterior) -> Nuisances:
        return super().under(posterior if posterior.within is not None else self._filled(posterior))

    def allowing(
        self, inference: Inference, tests: list[Check], score: DoublyRobust, key: str
    ) -> tuple[Inference, list[Check]]:
        """With what the features may miss, unless logged propensities make that needless."""
        if self.posterior.propensities_logged:
            return inference, tests
        assert self.target.items
        item, gap = self._at_rows(self.logs._rows.action), self._balanced.gap
        shares = score.weights.new_tensor(self.target.items.shares)
        effects = unexplained_effects(item, shares, score.weights, score.influence)
        inference = replace(inference, error=inference.error.plus("actions' own effects", effects))
        if gap > MOST_GAP:
            inference = inference.allowing({f"overlap of {key}": BiasBound(down=np.inf, up=np.inf)})
        unlike = (
            "No weighting of the logged actions has the features of this policy's. Evaluate one closer to "
            "the logging policy, or log more of this one's choices."
        )
        hidden = (
            "The confounder is allowed for only between groups of like actions, and it may sway the choice "
            "within them too. Log propensities, or give fewer actions with no env.actions."
        )
        levels = max(len(self.posterior.prior), 2 * self.by_bridge)
        return inference, [
            *tests,
            Check(
                "feature_gap",
                "Gap in the actions' features",
                gap,
                MOST_GAP,
                gap <= MOST_GAP,
                unlike,
                "overlap",
            ),
            Check("grouped_levels", "Levels that see only groups", levels, 1, levels == 1, hidden, "misfit"),
        ]

    def _filled(self, posterior: Posterior) -> Posterior:
        if posterior.propensity is None or posterior.tilt is None:
            return replace(posterior, within=self._balanced.within)
        assert self.target.items and self.logs._rows.propensity is not None
        logged, chance = map(self._at_rows, (self.logs._rows.propensity, self.target.items.chance))
        # A group's propensity is its action's, as if the others had the same.
        even = logged / posterior.propensity[:, 0]
        of_group = self._table[self.data.state, 0, self.data.action]
        within = (chance / of_group).where(of_group > 0, even)
        return replace(posterior, propensity=logged[:, None], tilt=posterior.tilt / even, within=within)

    @cached_property
    def _balanced(self) -> Balanced:
        assert self.target.items and self.features.points is not None
        data, rows, table = self.data, self.logs._rows, self._table
        posterior = self.plain.naive.posterior
        ratio = expectation(posterior.full, capped_ratios(data, posterior, table))
        chances, centres = table[data.state, 0], table.new_tensor(group_centres(rows))
        assert rows.action_features is not None
        features, wanted = map(self._at_rows, (rows.action_features[rows.action], self.target.items.features))
        state, one = state_terms(self.features.points[data.state]), torch.ones_like(ratio[:, None])
        terms = [
            (state, features - centres[data.action], wanted - chances @ centres),
            (state, centres[data.action], chances @ centres),
            (state_terms(self.features.summary(data).square()), one, one),
            (state, one, one),
            (one, torch.eye(data.actions).to(one)[data.action], chances),
        ]
        return balanced(data.weight, ratio, terms)

    @cached_property
    def _table(self) -> Tensor:
        return placed(self, self.target)

    def _at_rows(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=self.data.row.device)[self.data.row]
