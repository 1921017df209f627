"""A posterior, with the model of outcomes that follows from it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from torchope.base.errors import TorchopeError
from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.estimators.balancing.weights import Balancer
from torchope.estimators.values.kernel import KernelValues
from torchope.estimators.values.neural.features import Trial, trial
from torchope.estimators.values.table import TableValues
from torchope.features.encoding import as_gaussian, other_features
from torchope.features.kernels import Features, GaussianFeatures
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior
from torchope.ratio.nodes import Nodes


@dataclass
class Schooling:
    """The value network, or the finding that none is needed. Beliefs about the same rows share it."""

    tested: bool = False
    trial: Trial | None = None


@dataclass(frozen=True, eq=False)
class Belief:
    posterior: Posterior
    data: Transitions
    features: Features
    seed: int
    schooling: Schooling = field(default_factory=Schooling)

    @cached_property
    def outcomes(self) -> TableValues | KernelValues:
        """On either kind of state, doses need the regression that reads each row's very dose."""
        if self.data.discrete and self.data.dose is None:
            return TableValues(self.data, self.posterior)
        return KernelValues(self.data, self.posterior, as_gaussian(self.features, self.data), self.seed)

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

    def learn_values(self, settings: Settings, runtime: Runtime) -> None:
        """Train the value network under this belief, if the settings call for it and none has been."""
        forced = settings.values == "neural"
        if forced and self.data.discrete:
            raise TorchopeError(
                "values=neural needs states with measurements, and these are categories. Use values=auto."
            )
        settled = self.schooling.tested and (self.trial is not None or not forced)
        if not (settled or self.data.discrete or settings.values == "kernel"):
            assert isinstance(self.outcomes, KernelValues)
            self.schooling.trial = trial(self.outcomes, self.seed, runtime, forced)
            self.schooling.tested = True

    @property
    def trial(self) -> Trial | None:
        return self.schooling.trial

    def valued(self, settings: Settings) -> "Belief":
        """This belief, on the features that its values are to be linear in."""
        found = self.trial
        if found is None or settings.values == "kernel" or (settings.values == "auto" and not found.chosen):
            return self
        return self if self.learned else self._relearned

    def other_outcomes(self, settings: Settings) -> KernelValues | None:
        """The second opinion on the values that `valued` has."""
        doubted = settings.values == "auto" and self.trial is not None and self.trial.called_for
        return self._from_half if doubted or self.valued(settings).learned else self.second_opinion

    @property
    def learned(self) -> bool:
        """Whether its features are the network's."""
        return self.trial is not None and self.features is self.trial.features

    @cached_property
    def _relearned(self) -> "Belief":
        assert self.trial is not None
        return replace(self, features=self.trial.features)

    @cached_property
    def _from_half(self) -> KernelValues:
        assert self.trial is not None
        return KernelValues(self.data, self.posterior, self.trial.second, self.seed)
