"""The nuisances under one posterior: the learner of Q, the nodes that d is a function of, and the balancer.

They know no target, so every policy shares them.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.estimators.balancing.weights import Balancer
from torchope.estimators.estimands import Estimand
from torchope.estimators.objective import Objective
from torchope.estimators.values.kernel import KernelValues
from torchope.estimators.values.learner import ValueLearner, node_shares
from torchope.estimators.values.neural.actions import Options
from torchope.estimators.values.neural.last_layer import NetworkValues, Trunk
from torchope.estimators.values.neural.trial import Trial, trial
from torchope.estimators.values.neural.unexplained import Unexplained, unexplained
from torchope.estimators.values.table import TableValues
from torchope.features.folds import Clusters
from torchope.features.kernels import GaussianFeatures, as_gaussian
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior
from torchope.ratio.learner import RatioLearner
from torchope.ratio.nodes import Nodes

HELD_VALUES = 200_000_000  # in a table of features, of eight bytes each
AVERAGE_DISCOUNT, MOST_DISCOUNT = 0.9, 0.98
# Of the state. From here the d that a network implies is so noisy that a blurred policy's may serve better.
MANY_COLUMNS = 10


@dataclass
class NetworkCache:
    """The value network, or the finding that none is needed. All posteriors of the same rows share it."""

    left: Unexplained | None = None
    trial: Trial | None = None
    purpose: object = None  # what that was trained for


@dataclass(frozen=True, eq=False)
class Nuisances:
    posterior: Posterior
    data: Transitions
    features: Representation
    seed: int
    network: NetworkCache = field(default_factory=NetworkCache)
    custom: type[ValueLearner] | Trunk | None = None  # the user's learner of Q, or a trained network
    _variants: dict[object, "Nuisances"] = field(default_factory=dict, init=False)

    @cached_property
    def learner(self) -> ValueLearner:
        """On either kind of state, doses need the regression that reads each row's very dose."""
        data, posterior = self.data, self.posterior
        if isinstance(self.custom, Trunk):
            return NetworkValues(data, posterior, self.custom, node_shares(data, posterior, self.features))
        if self.custom:
            return self.custom(data, posterior)
        if data.discrete and data.dose is None:
            return TableValues(data, posterior)
        return KernelValues(data, posterior, as_gaussian(self.features, data), self.seed)

    @cached_property
    def nodes(self) -> Nodes:
        return Nodes.of(self.data, self.posterior, self.features, self.seed)

    @cached_property
    def balancer(self) -> Balancer:
        return Balancer(self.data, self.posterior, self.features)

    def starting(self, data: Transitions) -> "Nuisances":
        """For the same rows with other weights on the starts."""
        other = replace(self, data=data)
        vars(other)["learner"] = self.learner.starting(data)
        return other

    def train_network(
        self, settings: Settings, runtime: Runtime, estimands: Sequence[Estimand], brief: bool = False
    ) -> None:
        """For these targets together, if the settings call for it. If `brief`, an earlier one will do."""
        data, cache, fixed = self.data, self.network, self.learner
        if data.discrete and settings.values == "neural" and not data.off_the_grid:
            raise TorchopeError(
                "values=neural needs states with measurements, and these are categories. Use values=auto."
            )
        tabular = data.discrete and not data.off_the_grid
        if tabular or settings.values not in ("auto", "neural") or (brief and cache.purpose):
            return
        assert isinstance(fixed, KernelValues)
        cache.left = cache.left or unexplained(fixed, Clusters.of(data).of_row, self.seed)
        forced = settings.values == "neural" or "values" in runtime.networks or data.off_the_grid
        if not (forced or cache.left.shown):
            cache.trial = None
            return
        targets = (Options.of(data, one.under(self.posterior).policy(0), one.amounts) for one in estimands)
        distinct, discount = {target.key: target for target in targets}, _looking_ahead(data, settings)
        if (purpose := (*sorted(distinct), discount, forced)) != cache.purpose or cache.trial is None:
            ordered = [distinct[key] for key in sorted(distinct)]
            cache.trial = trial(fixed, cache.left.scale, ordered, discount, self.seed, runtime, forced)
            cache.purpose = purpose

    def chosen(self, settings: Settings) -> "Nuisances":
        """With the learner of Q that the settings and the held-out rows choose."""
        if isinstance(settings.values, type):
            return self._variant(settings.values)
        found = self.network.trial
        return self._variant(found.trunk) if found and found.chosen and settings.values != "kernel" else self

    def ratio_learner(
        self,
        settings: Settings,
        target: Tensor,
        ratios: Tensor,
        objective: Objective,
        amounts: Tensor | None = None,
    ) -> RatioLearner:
        """With a network for the values, the closed form of d is the one that they imply."""
        chosen, carry = self.chosen(settings), float(objective.cost_and_carry(ratios)[1][0])

        def implied(rows: Transitions) -> Tensor:
            learner = (chosen if rows is self.data else replace(chosen, data=rows)).learner
            assert isinstance(learner, NetworkValues)
            return learner.aimed(amounts, False).implied_ratio(target, objective)

        learner = RatioLearner(self.nodes, ratios, objective.discount, carry, settings)
        blurred = amounts is not None and self.data.states.shape[1] < MANY_COLUMNS
        return replace(learner, implied=implied, blurred=blurred) if chosen.on_network else learner

    @property
    def on_network(self) -> bool:
        return isinstance(self.custom, Trunk)

    def refits(self, settings: Settings) -> list["Nuisances"]:
        """With another kernel's features, the network that lost, or networks that saw half of the rows."""
        found = self.network.trial
        if found and settings.values in ("auto", "neural"):
            return [self._variant(trunk) for trunk in found.refits or [found.trunk]]
        return [self._other_kernel] if self._other_kernel else []

    @cached_property
    def _other_kernel(self) -> "Nuisances | None":
        other = self.features.second_opinion()
        return None if other is None else replace(self, features=other)

    def _variant(self, custom: type[ValueLearner] | Trunk) -> "Nuisances":
        if custom not in self._variants:
            found = self.network.trial
            current = (found.trunk, *found.refits) if found else ()
            for stale in [key for key in self._variants if isinstance(key, Trunk) and key not in current]:
                del self._variants[stale]
            self._variants[custom] = replace(self, custom=custom)
        return self._variants[custom]


def _looking_ahead(data: Transitions, settings: Settings) -> float:
    """The discount under which the network learns. Its last layer is then solved for the objective itself."""
    if settings.objective == "discounted":
        return min(settings.gamma, MOST_DISCOUNT)
    if settings.objective == "average":
        return AVERAGE_DISCOUNT
    return min(1 - 1 / (settings.steps or 2 * len(data) / len(data.starts)), MOST_DISCOUNT)


def with_tables(learner: ValueLearner, nodes: Nodes) -> tuple[ValueLearner, Nodes]:
    """With every state's features at hand, even in large logs. A horizon reads them at each step."""
    shared = nodes.features
    held = shared.tabulated(HELD_VALUES)
    if isinstance(learner, KernelValues):
        learner, same = copy(learner), learner.features is shared
        learner.features = cast(GaussianFeatures, held) if same else learner.features.tabulated(HELD_VALUES)
    return learner, replace(nodes, features=held)
