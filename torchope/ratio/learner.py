"""The learner for the density ratio d: a closed form, a game that may improve on it, and a test of both.

One fold of the trajectories is held out. The game trains on the others, starting from their closed form, so
the held-out rows judge a start and a challenger that have both never seen them. The game learns the factor by
which d differs from its start. The d that estimates use is that factor times the closed form of all the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

from torch import Tensor

from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.features.folds import Folds
from torchope.features.grouping import subsample
from torchope.features.transitions import Transitions
from torchope.ratio.game.losses import violation
from torchope.ratio.kernel.classes import ratio_class
from torchope.ratio.kernel.solution import kernel_ratio
from torchope.ratio.moment import Flow, flow, normalised
from torchope.ratio.nodes import Nodes

FOLDS, HELD_OUT_ROWS = 10, 10_000
LEAST_START = 1e-3


@dataclass(eq=False)
class RatioLearner:
    """For one target. Each d is a tensor over the nodes."""

    nodes: Nodes
    ratios: Tensor  # [n, K]: π_e / π_b at every level
    discount: float
    carry: float  # the discount, kept below 1
    settings: Settings
    implied: Callable[[Transitions], Tensor] | None = None  # d from these rows, in the closed form's place
    factor: Tensor | None = None  # what the game has learned
    warm: bool = True  # the game starts from the closed form, and not from d = 1
    _closed_forms: dict[Nodes, Tensor] = field(default_factory=dict)

    @cached_property
    def importance(self) -> Tensor:
        """Each row's ρ."""
        return self.nodes.importance(self.ratios)

    def fit(self, without: Tensor | None = None) -> Tensor:
        """d from all the rows, or from all but those that a mask marks."""
        return self._ratio(self.nodes if without is None else self.nodes.without(without), self.factor)

    def levelled(self, ratio: Tensor) -> Tensor:
        """A d from elsewhere, with the levels' shares that these rows give it."""
        return self.nodes.levelled(ratio, self.ratios, self.carry)

    def play(self, runtime: Runtime, name: str, estimate: Callable[[Tensor], float] | None = None) -> None:
        """Train the game, which later fits then draw on. `estimate` turns d into a figure to log."""
        # Lightning takes seconds to load, and the closed form has no use for it.
        from torchope.ratio.game.module import game_ratio, is_prescribed

        # From d = 1 the game would swing about where a confounder lasts, and fall short on sharp dynamics.
        delicate = self.nodes.posterior.memory > 1 or self.implied is not None
        self.warm = self.settings.moment == "flow" and (delicate or not is_prescribed(self.settings, runtime))
        self.factor = game_ratio(
            self._flow(self._training),
            self._held_out_flow,
            self.nodes.features,
            self.settings,
            runtime,
            name,
            estimate and (lambda factor: estimate(self._ratio(self.nodes, factor))),
            self._start(self._training),
        )

    def violation(self, held_out: bool) -> tuple[float, int]:
        """On the held-out fold, of the d that has not seen it. Or on a sample of all rows, of their d."""
        if held_out:
            rows, ratio = self._held_out_flow, self._ratio(self._training, self.factor)
        else:
            walk, most = self.nodes.walk, 2 * self.nodes.features.sample_rows
            rows = self._flow_at(subsample(len(walk), most, self.settings.seed, walk.row.device))
            ratio = self.fit()
        return violation(rows, ratio.__getitem__, self.nodes.features, self.settings.moment)

    def _ratio(self, nodes: Nodes, factor: Tensor | None) -> Tensor:
        if factor is None:
            ratio = self._closed_form(nodes)
        else:
            start = self._start(nodes)
            ratio = normalised(
                factor if start is None else factor * start, self._flow(nodes), self.settings.moment
            )
        return nodes.levelled(ratio, self.ratios, self.carry)

    def _start(self, nodes: Nodes) -> Tensor | None:
        return self._closed_form(nodes) + LEAST_START if self.warm else None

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
