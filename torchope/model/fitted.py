"""All that is known before a policy is named, worked out once and shared by every policy."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.base.settings import Settings
from torchope.diagnostics.memory import Memory, memory
from torchope.diagnostics.persistence import Persistence, persistence
from torchope.diagnostics.sensitivity import slopes
from torchope.estimators.balancing.weights import Balancer
from torchope.estimators.headline import Headline
from torchope.estimators.intervals import Clusters, Errors
from torchope.estimators.tails import jumps
from torchope.estimators.values.kernel import KernelValues
from torchope.estimators.values.table import TableValues
from torchope.features.encoding import Encoding, other_features
from torchope.features.grouping import subsample, total
from torchope.features.kernels import Features, GaussianFeatures
from torchope.features.transitions import Transitions
from torchope.latent.confounder import Confounder
from torchope.latent.known import no_posterior
from torchope.latent.labels.correction import vouched
from torchope.latent.posterior import Posterior
from torchope.logs import Logs
from torchope.policies import Target
from torchope.ratio.nodes import Nodes

SAMPLE = 50_000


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


@dataclass(frozen=True, eq=False)
class Fitted:
    logs: Logs
    settings: Settings
    data: Transitions
    encoding: Encoding | None
    features: Features
    confounder: Confounder

    @cached_property
    def posterior(self) -> Posterior:
        own = self.confounder.posterior
        return self._of_population(own) if self.confounder.learned else own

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
        return [self._belief(self._of_population(rival.posterior())) for rival in self.confounder.rivals]

    @cached_property
    def labelled(self) -> tuple[Belief, float] | None:
        """The belief that the labels vouch for, and the chance in their test of the model's."""
        found = self.confounder.learned and vouched(self.confounder.learned, self.features)
        return (self._belief(found.posterior), found.chance) if found else None

    @cached_property
    def clusters(self) -> Clusters:
        return Clusters.of(self.data)

    @cached_property
    def persistence(self) -> Persistence | None:
        if len(self.posterior.prior) == 1 or self.posterior.succession is not None:
            return None
        return persistence(self.data, self.posterior, self.features)

    @cached_property
    def memory(self) -> Memory | None:
        """What stands in for the latent model's own tests, where propensities were logged."""
        if self.posterior.tilt is None:
            return None
        return memory(self.data, self.posterior, self.features)

    @property
    def sample(self) -> Tensor:
        """Enough rows for summaries and sensitivities."""
        return subsample(len(self.data), SAMPLE, self.settings.seed, self.data.row.device)

    def errors(self, found: Headline) -> Errors:
        errors = self.clusters.errors(found.scores, found.start_scores, found.guesswork)
        return replace(errors, jumps=jumps(self.data, found.weights, found.cost, self.sample))

    def slopes(self, stakes: Tensor) -> tuple[float, float]:
        """Of the stakes on the rows of `sample`."""
        return slopes(stakes, self.posterior.signed.index_select(0, self.sample), self.posterior.prior)

    def probabilities(self, target: Target, ignoring: bool = False) -> Tensor:
        """[m, K or 1, A]. With the confounder ignored, a target is averaged over the labels' frequencies."""
        table = torch.as_tensor(
            np.require(target.probabilities, float, ["C", "W"]), device=self.data.row.device
        )
        if table.shape[1] == 1:
            return table
        if self.confounder.levels is None or len(self.confounder.levels) != table.shape[1]:
            raise TorchopeError(
                f"The policy {target.name} depends on the confounder, and this model's levels have no names. "
                "Label some rows in a `confounder` column (env.labeled in a simulated world), and use "
                "latent.kind=discrete."
            )
        return (self._frequencies @ table)[:, None] if ignoring or self.settings.latent == "none" else table

    @cached_property
    def _frequencies(self) -> Tensor:
        labels, prior = self.data.evidence.labels, self.posterior.prior
        if labels is None or self.settings.latent in ("oracle", "given") or labels.isnan().all():
            return prior
        known, given = ~labels.isnan(), self.logs._rows.weight
        weight = torch.ones_like(labels) if given is None else labels.new_tensor(given)
        counts = total(weight[known], labels[known].long(), len(self.confounder.levels or ()))
        return counts / counts.sum()

    def _of_population(self, learned: Posterior) -> Posterior:
        return replace(learned, prior=self.data.mean(learned.full))

    def _belief(self, posterior: Posterior) -> Belief:
        return Belief(posterior, self.data, self.features, self.settings.seed)
