"""The nuisances under one posterior: the learner of Q, the nodes that d is a function of, and the balancer.

They know no target, so every policy shares them.
"""

from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.estimators.balancing.weights import Balancer
from torchope.estimators.objective import Objective
from torchope.estimators.values.implied import implied_ratio
from torchope.estimators.values.kernel import KernelValues
from torchope.estimators.values.learner import ValueLearner
from torchope.estimators.values.neural.features import Trial, trial
from torchope.estimators.values.table import TableValues
from torchope.features.kernels import GaussianFeatures, as_gaussian
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior
from torchope.ratio.learner import RatioLearner
from torchope.ratio.nodes import Nodes

HELD_VALUES = 200_000_000  # in a table of features, of eight bytes each


@dataclass
class NetworkCache:
    """The value network, or the finding that none is needed. All posteriors of the same rows share it."""

    tested: bool = False
    trial: Trial | None = None


@dataclass(frozen=True, eq=False)
class Nuisances:
    posterior: Posterior
    data: Transitions
    features: Representation
    seed: int
    network: NetworkCache = field(default_factory=NetworkCache)
    custom: type[ValueLearner] | None = None  # the user's learner of Q
    _variants: dict[object, "Nuisances"] = field(default_factory=dict, init=False)

    @cached_property
    def learner(self) -> ValueLearner:
        """On either kind of state, doses need the regression that reads each row's very dose."""
        if self.custom:
            return self.custom(self.data, self.posterior)
        if self.data.discrete and self.data.dose is None:
            return TableValues(self.data, self.posterior)
        return KernelValues(self.data, self.posterior, as_gaussian(self.features, self.data), self.seed)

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

    def train_network(self, settings: Settings, runtime: Runtime) -> None:
        """Train the value network under this posterior, if the settings call for it and none has been."""
        forced, cache = settings.values == "neural", self.network
        if self.data.discrete and forced:
            raise TorchopeError(
                "values=neural needs states with measurements, and these are categories. Use values=auto."
            )
        wanted = cache.trial is None if forced else settings.values == "auto" and not cache.tested
        if wanted and not self.data.discrete:
            assert isinstance(self.learner, KernelValues)
            cache.trial, cache.tested = trial(self.learner, self.seed, runtime, forced), True

    def chosen(self, settings: Settings) -> "Nuisances":
        """With the learner of Q, or the features, that the settings and the held-out rows choose."""
        if isinstance(settings.values, type):
            return self._variant(custom=settings.values)
        found = self.network.trial
        if found and (settings.values == "neural" or (settings.values == "auto" and found.chosen)):
            return self._variant(features=found.features)
        return self

    def ratio_learner(
        self, settings: Settings, target: Tensor, ratios: Tensor, objective: Objective
    ) -> RatioLearner:
        """On the network's features, the closed form of d is the one that the values imply."""
        chosen, carry = self.chosen(settings), float(objective.cost_and_carry(ratios)[1][0])

        def implied(rows: Transitions) -> Tensor:
            learner = (chosen if rows is self.data else replace(chosen, data=rows)).learner
            assert isinstance(learner, KernelValues)
            return implied_ratio(learner, target, objective)

        return RatioLearner(
            self.nodes, ratios, objective.discount, carry, settings, implied if chosen.on_network else None
        )

    @property
    def on_network(self) -> bool:
        """Whether its features are the value network's."""
        return self.network.trial is not None and self.features is self.network.trial.features

    def refit(self, settings: Settings) -> "Nuisances | None":
        """With another kernel's features, or those of a network that saw half of the rows."""
        found = self.network.trial
        if found and (settings.values == "neural" or (settings.values == "auto" and found.called_for)):
            return self._variant(features=found.second)
        return self._other_kernel

    @cached_property
    def _other_kernel(self) -> "Nuisances | None":
        other = self.features.second_opinion()
        return None if other is None else replace(self, features=other)

    def _variant(self, **change: object) -> "Nuisances":
        (key,) = change.values()
        if key not in self._variants:
            self._variants[key] = replace(self, **change)  # type: ignore[arg-type]
        return self._variants[key]


def with_tables(learner: ValueLearner, nodes: Nodes) -> tuple[ValueLearner, Nodes]:
    """With every state's features at hand, even in large logs. A horizon reads them at each step."""
    shared = nodes.features
    held = shared.tabulated(HELD_VALUES)
    if isinstance(learner, KernelValues):
        learner, same = copy(learner), learner.features is shared
        learner.features = cast(GaussianFeatures, held) if same else learner.features.tabulated(HELD_VALUES)
    return learner, replace(nodes, features=held)
