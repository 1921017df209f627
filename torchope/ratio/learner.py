"""The learner for the density ratio d: a closed form, a game where that fails, and the choice between them.

One fold of the trajectories is held out. The game trains on the others, and the held-out rows set its d
against their closed form, so that neither has seen them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.features.folds import Folds
from torchope.features.grouping import subsample, total
from torchope.features.kernels import GaussianFeatures
from torchope.features.transitions import Transitions
from torchope.ratio.judging import Violation, lead, violation, wider_violation
from torchope.ratio.kernel.classes import ratio_class
from torchope.ratio.kernel.solution import kernel_ratio
from torchope.ratio.moment import Flow, flow, normalised
from torchope.ratio.nodes import Nodes

FOLDS, HELD_OUT_ROWS = 10, 10_000
TESTED_ROWS = 20_000
LEAD = 1.0  # standard errors. Few are asked for, as the closed form has been found at fault by then
SHOWN_TABLE_STEPS, SHOWN_NETWORK_STEPS = 500, 160  # of a game that is only watched


@dataclass(eq=False)
class RatioLearner:
    """For one target. Each d is a tensor over the nodes."""

    nodes: Nodes
    ratios: Tensor  # [n, K]: π_e / π_b at every level
    discount: float
    carry: float  # the discount, kept below 1
    settings: Settings
    implied: Callable[[Transitions], Tensor] | None = None  # d from these rows, in the closed form's place
    # The ratios are those of a grid's cells, and `implied` is for the very doses. So no moment can judge it.
    blurred: bool = False
    trained: Tensor | None = None  # the game's d, where that is the one to use
    _closed_forms: dict[Nodes, Tensor] = field(default_factory=dict)

    @cached_property
    def importance(self) -> Tensor:
        """Each row's ρ."""
        return self.nodes.importance(self.ratios)

    def fit(self, without: Tensor | None = None) -> Tensor:
        """d from all the rows, or from all but those that a mask marks."""
        return self._ratio(self.nodes if without is None else self.nodes.without(without))

    def levelled(self, ratio: Tensor) -> Tensor:
        """A d from elsewhere, with the levels' shares that these rows give it."""
        return self.nodes.levelled(ratio, self.ratios, self.carry)

    def play(self, runtime: Runtime, name: str) -> None:
        """Train the game if it is asked for, needed or watched. Being watched changes no answer."""
        settings, features = self.settings, self.nodes.features
        own = runtime.networks.keys() & {"ratio", "critic"}
        prescribed = bool(settings.ratio_steps or own) or settings.moment != "flow"
        needed = prescribed or (not self.blurred and self.at_fault())
        watched = runtime.folder or runtime.loggers or runtime.callbacks
        if not (needed or watched):
            return
        # Lightning takes seconds to load, and the closed form has no use for it.
        from torchope.ratio.game.module import game_ratio

        if not needed:
            deep = isinstance(features, GaussianFeatures)
            settings = replace(settings, ratio_steps=SHOWN_NETWORK_STEPS if deep else SHOWN_TABLE_STEPS)
        rival = self._ratio(self._training) if watched or not prescribed else None
        rows, estimate = self._held_out_flow, self.estimate if watched else None
        trained = game_ratio(
            self._flow(self._training), rows, features, settings, runtime, name, estimate, rival
        )
        if prescribed or (needed and lead(rows, self.levelled(trained), self._ratio(self._training)) > LEAD):
            self.trained = trained

    def at_fault(self) -> bool:
        """Whether d clearly misses the moments that it was fitted to on other rows, or others on its own."""
        rows, ratio = self._sample(TESTED_ROWS), self.fit().__getitem__
        return self.violation(True).clear or wider_violation(rows, ratio, self.nodes.features, "flow").clear

    def estimate(self, ratio: Tensor) -> float:
        """The value from this d alone: the mean of d ρ R, for each step or each restart."""
        paid, spent = self._outcomes @ self.levelled(ratio)
        return float(paid / spent.clamp_min(1e-300))

    def violation(self, held_out: bool) -> Violation:
        """On the held-out fold, of the d that has not seen it. Or on a sample of all rows, of their d."""
        if held_out:
            rows, ratio = self._held_out_flow, self._ratio(self._training)
        else:
            # The closed form was solved on these very moments, so fewer rows do for it.
            most = HELD_OUT_ROWS if self.trained is None else 2 * self.nodes.features.sample_rows
            rows, ratio = self._sample(most), self.fit()
        return violation(rows, ratio.__getitem__, self.nodes.features, self.settings.moment)

    def _ratio(self, nodes: Nodes) -> Tensor:
        if self.trained is None:
            ratio = self._closed_form(nodes)
        else:
            ratio = normalised(self.trained, self._flow(nodes), self.settings.moment)
        return nodes.levelled(ratio, self.ratios, self.carry)

    def _closed_form(self, nodes: Nodes) -> Tensor:
        if nodes not in self._closed_forms:
            if self.implied and self.settings.moment == "flow":
                self._closed_forms[nodes] = self.implied(nodes.data)
            else:
                self._closed_forms[nodes] = kernel_ratio(
                    self._flow(nodes), nodes.features, self.settings.moment
                )
        return self._closed_forms[nodes]

    def _flow(self, nodes: Nodes) -> Flow:
        return ratio_class(nodes.features).flow(nodes.walk, self.importance, self.discount)

    def _flow_at(self, rows: Tensor) -> Flow:
        return flow(self.nodes.walk.take(rows), self.importance[rows], self.discount)

    def _sample(self, most: int) -> Flow:
        walk = self.nodes.walk
        return self._flow_at(subsample(len(walk), most, self.settings.seed, walk.row.device))

    @cached_property
    def _outcomes(self) -> Tensor:
        """The sums of ρ R and of ρ times the cost at every node."""
        walk, size = self.nodes.walk, len(self.nodes.features)
        weight = walk.weight * walk.outcome_weight * self.importance
        carried = weight * ~walk.terminal * (0 if self.settings.objective == "average" else self.discount)
        return torch.stack(
            [total(sums, walk.state, size) for sums in (weight * walk.reward, weight - carried)]
        )

    @cached_property
    def _folds(self) -> Folds:
        return Folds.of(
            self.nodes.data, self.settings.seed, max(FOLDS, len(self.nodes.data) // HELD_OUT_ROWS)
        )

    @cached_property
    def _training(self) -> Nodes:
        return self.nodes.without(self._folds.of_row == 0)

    @cached_property
    def _held_out_flow(self) -> Flow:
        rows = (self._folds.of_row == 0).nonzero()[:, 0]
        rows = rows[subsample(len(rows), HELD_OUT_ROWS, self.settings.seed, rows.device)]
        return replace(self._flow_at(rows), share=1 / self._folds.count)
