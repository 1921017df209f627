"""A posterior, with the model of outcomes that follows from it."""

from dataclasses import dataclass
from functools import cached_property

from torchope.estimators.balancing.weights import Balancer
from torchope.estimators.values.kernel import KernelValues
from torchope.estimators.values.table import TableValues
from torchope.features.encoding import other_features
from torchope.features.kernels import Features, GaussianFeatures
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior
from torchope.ratio.nodes import Nodes


@dataclass(frozen=True, eq=False)
class Belief:
    posterior: Posterior
    data: Transitions
    features: Features
    seed: int

    @cached_property
    def outcomes(self) -> TableValues | KernelValues:
        if isinstance(self.features, GaussianFeatures):
            return KernelValues(self.data, self.posterior, self.features, self.seed)
        return TableValues(self.data, self.posterior)

    @cached_property
    def nodes(self) -> Nodes:
        return Nodes.of(self.data, self.posterior, self.features, self.seed)

    @cached_property
    def second_opinion(self) -> KernelValues | None:
        if isinstance(self.features, GaussianFeatures):
            return KernelValues(self.data, self.posterior, other_features(self.features), self.seed)
        return None

    @cached_property
    def balancer(self) -> Balancer:
        return Balancer(self.data, self.posterior, self.features)
