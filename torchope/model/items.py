"""A fit as one policy over a catalogue sees it: each group of actions filled as that policy fills it."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchope.diagnostics.checks import Check
from torchope.diagnostics.memory import Memory
from torchope.diagnostics.overlap import LEAST_ROWS
from torchope.estimators.doubly_robust import DoublyRobust
from torchope.estimators.weights import capped_ratios
from torchope.estimators.within import Balanced, balanced, state_terms, unexplained_effects
from torchope.features.actions import group_centres
from torchope.features.encoding import standardised
from torchope.features.grouping import effective_rows, total
from torchope.inference.interval import BiasBound, Inference
from torchope.latent.posterior import Posterior
from torchope.model.fitted import Fitted
from torchope.model.nuisances import NetworkCache, Nuisances
from torchope.model.targets import placed
from torchope.policies import Target
from torchope.policies.target import Items

MOST_GAP = 0.05  # standard deviations
UNLIKE = (
    "No weighting of the logged actions has the features of this policy's. Evaluate one closer to the "
    "logging policy, or log more of this one's choices."
)
LEANS = (
    "The logs hardly ever took this policy's very actions, so others with like features speak for them, and "
    "nothing can check that. Let the policy spread its chances, or log more of its choices."
)
HIDDEN = (
    "The confounder is allowed for only between groups of like actions, and it may sway the choice within "
    "them too. Log propensities, or merge the actions into a few and leave out env.actions."
)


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
        shares, gap = score.weights.new_tensor(self._items.shares), self._balanced.gap
        effects = unexplained_effects(self._item, shares, score.weights, score.influence)
        inference = replace(inference, error=inference.error.plus("actions' own effects", effects))
        if gap > MOST_GAP:
            inference = inference.allowing({f"overlap of {key}": BiasBound(down=np.inf, up=np.inf)})
        rows, levels = self._matching_rows, max(len(self.posterior.prior), 2 * self.by_bridge)
        return inference, [
            *tests,
            Check("feature_gap", "Gap in the features", gap, MOST_GAP, gap <= MOST_GAP, UNLIKE, "overlap"),
            Check(
                "matching_rows",
                "Rows with its very actions",
                rows,
                LEAST_ROWS,
                rows >= LEAST_ROWS,
                LEANS,
                "overlap",
            ),
            Check("grouped_levels", "Levels that see only groups", levels, 1, levels == 1, HIDDEN, "misfit"),
        ]

    def _filled(self, posterior: Posterior) -> Posterior:
        if posterior.propensity is None or posterior.tilt is None:
            # Weights that miss their aim rest on a row or two, and the groups alone make a better guess.
            within, gap = self._balanced.within, self._balanced.gap
            return replace(posterior, within=within if gap <= MOST_GAP else torch.ones_like(within))
        assert self.logs._rows.propensity is not None
        logged = self._at_rows(self.logs._rows.propensity)[:, None]
        # A group's propensity was its action's, as if the others had the same.
        tilt = posterior.tilt * (posterior.propensity / logged)[:, 0]
        return replace(posterior, propensity=logged, tilt=tilt, within=self._in_group)

    @cached_property
    def _balanced(self) -> Balanced:
        data, rows, items = self.data, self.logs._rows, self._items
        assert self.features.points is not None and rows.action_features is not None
        chances, like = self._table[data.state, 0], self._table.new_tensor
        features, centres, shares = like(rows.action_features), like(group_centres(rows)), like(items.shares)
        state, one = state_terms(self.features.points[data.state]), torch.ones_like(chances[:, :1])
        start, alone = one[:, 0], [features.square()]
        if self._matching_rows >= LEAST_ROWS:
            # A policy's favour for an action may know what the features do not.
            start, alone = self._by_counts, [*alone, (shares[:, None] + 0.1 / len(shares)).log()]
        own = standardised(torch.cat(alone, 1))
        terms = [
            (
                state,
                features[self._item] - centres[data.action],
                self._at_rows(items.features) - chances @ centres,
            ),
            (state, centres[data.action], chances @ centres),
            (torch.cat([state, state_terms(self.features.summary(data).square())], 1), one, one),
            (one, torch.eye(data.actions).to(one)[data.action], chances),
            (one, own[self._item], one * (shares @ own)),
        ]
        return balanced(data.weight, self._group_ratio, start, terms)

    @cached_property
    def _matching_rows(self) -> float:
        return effective_rows(self.data.weight * self._group_ratio * self._by_counts)

    @cached_property
    def _group_ratio(self) -> Tensor:
        return capped_ratios(self.data, self.plain.naive.posterior, self._table)[:, 0]

    @cached_property
    def _by_counts(self) -> Tensor:
        """The ratio within a group, had the logger chosen there by each action's frequency alone."""
        data, item = self.data, self._item
        of_group, of_item = (total(data.weight, own, int(own.max()) + 1)[own] for own in (data.action, item))
        return self._in_group * of_group / of_item

    @cached_property
    def _in_group(self) -> Tensor:
        """The target's chance of each row's action, given its group."""
        return self._at_rows(self._items.chance) / self._table[
            self.data.state, 0, self.data.action
        ].clamp_min(1e-300)

    @cached_property
    def _table(self) -> Tensor:
        return placed(self, self.target)

    @property
    def _items(self) -> Items:
        assert self.target.items
        return self.target.items

    @property
    def _item(self) -> Tensor:
        return self._at_rows(self.logs._rows.action)

    def _at_rows(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=self.data.row.device)[self.data.row]
