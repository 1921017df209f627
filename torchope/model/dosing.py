"""A belief about logs whose action is a measurement."""

from functools import cached_property

from torchope.estimators.values.kernel import KernelValues
from torchope.features.encoding import as_gaussian, other_features
from torchope.model.belief import Belief


class DoseBelief(Belief):
    """On either kind of state, its outcomes come of the regression that reads each row's very dose."""

    @cached_property
    def outcomes(self) -> KernelValues:
        return KernelValues(self.data, self.posterior, as_gaussian(self.features, self.data), self.seed)

    @cached_property
    def second_opinion(self) -> KernelValues | None:
        if self.data.discrete:
            return None
        return KernelValues(self.data, self.posterior, other_features(self.outcomes.features), self.seed)
