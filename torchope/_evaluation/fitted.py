"""All that is known before a policy is named, worked out once and shared by every policy."""

from dataclasses import dataclass, field
from functools import cached_property

import torch

from torchope._diagnostics.persistence import Persistence, persistence
from torchope._estimators.intervals import Clusters
from torchope._estimators.values_kernel import KernelValues
from torchope._estimators.values_table import TableValues
from torchope._features.encoding import Encoding
from torchope._features.kernels import Features, GaussianFeatures
from torchope._latent.identification import Findings
from torchope._latent.known import no_posterior
from torchope._latent.learned import Learned
from torchope._latent.posterior import Posterior
from torchope._logs import Logs
from torchope._settings import Settings
from torchope._transitions import Transitions


@dataclass(frozen=True, eq=False)
class Belief:
    """A posterior, with the model of outcomes that follows from it."""

    posterior: Posterior
    data: Transitions
    features: Features
    seed: int

    @cached_property
    def outcomes(self) -> TableValues | KernelValues:
        if isinstance(self.features, GaussianFeatures):
            return KernelValues(self.data, self.posterior, self.features, self.seed)
        return TableValues(self.data, self.posterior)


@dataclass(frozen=True, eq=False)
class Fitted:
    logs: Logs
    settings: Settings
    data: Transitions
    encoding: Encoding | None
    features: Features
    posterior: Posterior
    levels: tuple | None  # their names, if they have any
    findings: Findings
    learned: Learned | None = None
    rivals: list[Learned] = field(default_factory=list)

    @cached_property
    def belief(self) -> Belief:
        return self._belief(self.posterior)

    @cached_property
    def naive(self) -> Belief:
        """With the confounder ignored."""
        if self.settings.latent == "none":
            return self.belief
        return self._belief(no_posterior(self.data, self.features, self.settings.seed))

    @cached_property
    def rival_beliefs(self) -> list[Belief]:
        return [self._belief(rival.posterior()) for rival in self.rivals]

    @cached_property
    def clusters(self) -> Clusters:
        return Clusters.of(self.data)

    @cached_property
    def persistence(self) -> Persistence | None:
        if len(self.posterior.prior) == 1:
            return None
        follows = torch.tensor(self.logs._rows.follows, device=self.data.row.device)
        return persistence(self.data, self.posterior, self.features, follows)

    def _belief(self, posterior: Posterior) -> Belief:
        return Belief(posterior, self.data, self.features, self.settings.seed)
