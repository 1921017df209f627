"""All that is known before a policy is named, worked out once and shared by every policy."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchope.base.settings import Settings
from torchope.diagnostics.independence import Dependence
from torchope.diagnostics.memory import Memory, memory
from torchope.diagnostics.overlap import UsualDoses
from torchope.diagnostics.persistence import persistence
from torchope.diagnostics.sensitivity import slopes
from torchope.diagnostics.steps import actions_drift
from torchope.features.clock import Clock, clocked, running_on
from torchope.features.encoding import Encoding, state_features
from torchope.features.folds import Clusters
from torchope.features.grouping import subsample, total
from torchope.features.history import Trace
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.latent.confounder import Confounder
from torchope.latent.known import no_posterior
from torchope.latent.labels.two_phase import TwoPhase, two_phase
from torchope.latent.posterior import Posterior
from torchope.latent.search.identified_set import identified_set
from torchope.logs import Logs
from torchope.model.nuisances import NetworkCache, Nuisances
from torchope.model.proximal import BESIDE, Proximal

SAMPLE = 50_000
MOST_CHECKED = (
    3_000_000  # rows. A bridge holds 100 bytes for each, too many only to confirm a model that fits
)


@dataclass(frozen=True, eq=False)
class Fitted:
    logs: Logs
    settings: Settings
    data: Transitions
    encoding: Encoding | None
    features: Representation
    confounder: Confounder
    clock: Clock | None = None  # if the step is a last column of the states in `data`
    timed: bool = True  # whether the fit looked for dependence on the step, as those of format 1 did not
    bridge_use: str = BESIDE
    history: tuple[Trace, ...] = ()  # in the states of `data`
    forgotten: tuple[Trace, ...] = ()  # what the past foretells beyond those

    @property
    def by_bridge(self) -> bool:
        """Whether the bridge answers alone. The posterior then ignores the confounder."""
        return self.confounder.findings.identification == "bridge"

    @cached_property
    def proximal(self) -> Proximal | None:
        found = self.confounder.findings
        sound = not (self.by_bridge or found.warning or found.left or self.history)
        if sound and len(self.data) > MOST_CHECKED:
            return None
        return Proximal.of(self.data, self.features, self.settings, self.history)

    @property
    def posterior(self) -> Posterior:
        return self.confounder.posterior

    @property
    def complete_rows(self) -> bool:
        """Whether rows with no ending and no next state were left out, as they were up to format 2."""
        return len(self.data) < len(self.logs)

    def outlasted_by(self, settings: Settings) -> bool:
        """Whether the objective runs on past the logs' last step."""
        return not settings.steps or settings.steps > self.data.steps_seen

    def reaching(self, settings: Settings) -> "Fitted":
        """With states from which there is a way on, for as long as the objective lasts."""
        return self._running_on or self if self.outlasted_by(settings) else self

    @cached_property
    def _running_on(self) -> "Fitted | None":
        data = running_on(self.data)
        return None if data is self.data else replace(self, data=data)

    @cached_property
    def nuisances(self) -> Nuisances:
        return self.under(self.posterior)

    @cached_property
    def naive(self) -> Nuisances:
        """With the confounder ignored."""
        if self.settings.latent == "none" or self.by_bridge:
            return self.nuisances
        return self.under(no_posterior(self.data, self.features, self.settings.seed))

    def identified_set(self) -> Iterator[Nuisances]:
        """Under other forms that fit as well, and then other mixings, which are too many to keep."""
        yield from self._other_forms
        if learned := self.confounder.learned:
            mixings = self.confounder.findings.mixings
            yield from map(self.under, identified_set(learned, self.posterior, self.features, mixings))

    @cached_property
    def _other_forms(self) -> list[Nuisances]:
        return [self.under(model.posterior()) for model in self.confounder.alternatives]

    @cached_property
    def labelled(self) -> tuple[Nuisances, TwoPhase] | None:
        """Under the two-phase posterior, which the labels alone vouch for."""
        found = self.confounder.learned and two_phase(self.confounder.learned, self.features)
        return (self.under(found.posterior), found) if found else None

    @cached_property
    def clusters(self) -> Clusters:
        return Clusters.of(self.data)

    @cached_property
    def persistence(self) -> Dependence | None:
        if len(self.posterior.prior) == 1 or self.posterior.carried_levels > 1:
            return None
        return persistence(self.data, self.posterior, self.features)

    @cached_property
    def memory(self) -> Memory | None:
        """What stands in for the latent model's tests, where propensities were logged."""
        if not self.posterior.propensities_logged:
            return None
        return memory(self.data, self.posterior, self.features)

    @property
    def sample(self) -> Tensor:
        """Enough rows for summaries and sensitivities."""
        return subsample(len(self.data), SAMPLE, self.settings.seed, self.data.row.device)

    def slopes(self, gradient: Tensor) -> tuple[float, float]:
        """Of the gradient on the rows of `sample`."""
        return slopes(gradient, self.posterior.signed.index_select(0, self.sample), self.posterior.prior)

    def logger(self, settings: Settings) -> Nuisances:
        """Whose π_b is the logging policy. Over a horizon, it matters at which step that did what."""
        data, features, seed = self.data, self.features, settings.seed
        if settings.steps and not self.clock and self.actions_drift:
            data = clocked(data, Clock(min(settings.steps, data.steps_seen - 1)))
            data = running_on(data) if self.outlasted_by(settings) else data
            features = state_features(data, seed)
        elif data.dose is None:
            return self.naive
        # The chances of cells would stand for doses more blurred than the logged ones.
        data = data if data.dose is None else data.without_actions()
        return Nuisances(no_posterior(data, features, seed), data, features, seed)

    @cached_property
    def actions_drift(self) -> bool:
        return actions_drift(self.data, self.features)

    @cached_property
    def usual_doses(self) -> UsualDoses:
        return UsualDoses(self.data, self.features)

    @cached_property
    def frequencies(self) -> Tensor:
        """Of the confounder's levels, among the labels where those are all that tell of it."""
        labels, prior = self.data.evidence.labels, self.posterior.prior
        if labels is None or self.settings.latent in ("oracle", "given") or labels.isnan().all():
            return prior
        known, given = ~labels.isnan(), self.logs._rows.weight
        weight = torch.ones_like(labels) if given is None else labels.new_tensor(given)
        counts = total(weight[known], labels[known].long(), len(self.confounder.levels or ()))
        return counts / counts.sum()

    def under(self, posterior: Posterior) -> Nuisances:
        return Nuisances(posterior, self.data, self.features, self.settings.seed, self._network)

    @cached_property
    def _network(self) -> NetworkCache:
        return NetworkCache()
