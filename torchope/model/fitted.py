"""All that is known before a policy is named, worked out once and shared by every policy."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchope.base.errors import TorchopeError
from torchope.base.settings import Settings
from torchope.diagnostics.memory import Memory, memory
from torchope.diagnostics.overlap import UsualDoses
from torchope.diagnostics.persistence import Persistence, persistence
from torchope.diagnostics.sensitivity import slopes
from torchope.diagnostics.steps import actions_drift, is_course
from torchope.estimators.headline import Headline
from torchope.estimators.horizon import Schedule
from torchope.estimators.intervals import Errors, cluster_errors
from torchope.estimators.tails import jumps
from torchope.features.clock import Clock, clocked, running_on
from torchope.features.encoding import Encoding, state_features
from torchope.features.folds import Clusters
from torchope.features.grouping import subsample, total
from torchope.features.kernels import Features
from torchope.features.transitions import Transitions
from torchope.latent.confounder import Confounder
from torchope.latent.known import no_posterior
from torchope.latent.labels.two_phase import TwoPhase, two_phase
from torchope.latent.posterior import Posterior
from torchope.logs import Logs
from torchope.model.belief import Belief, Schooling
from torchope.policies import Target

SAMPLE = 50_000
FAR = 10_000  # steps, over which a policy must stay the same for an objective with no end


@dataclass(frozen=True, eq=False)
class Fitted:
    logs: Logs
    settings: Settings
    data: Transitions
    encoding: Encoding | None
    features: Features
    confounder: Confounder
    clock: Clock | None = None  # if the step is a last column of the states in `data`
    timed: bool = True  # whether the fit looked for dependence on the step, as those of format 1 did not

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
    def belief(self) -> Belief:
        return self.believing(self.posterior)

    @cached_property
    def naive(self) -> Belief:
        """With the confounder ignored."""
        if self.settings.latent == "none":
            return self.belief
        return self.believing(no_posterior(self.data, self.features, self.settings.seed))

    @cached_property
    def rival_beliefs(self) -> list[Belief]:
        return [self.believing(rival.posterior()) for rival in self.confounder.alternatives]

    @cached_property
    def labelled(self) -> tuple[Belief, TwoPhase] | None:
        """The belief that the labels vouch for, and how they were drawn and tested."""
        found = self.confounder.learned and two_phase(self.confounder.learned, self.features)
        return (self.believing(found.posterior), found) if found else None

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
        errors = cluster_errors(self.clusters, found.scores, found.start_scores, found.guesswork)
        return replace(errors, jumps=jumps(self.data, found.weights, found.cost, self.sample))

    def slopes(self, stakes: Tensor) -> tuple[float, float]:
        """Of the stakes on the rows of `sample`."""
        return slopes(stakes, self.posterior.signed.index_select(0, self.sample), self.posterior.prior)

    def policy(self, target: Target, settings: Settings, ignoring: bool = False) -> Tensor | Schedule:
        """What `estimate` takes: `probabilities`, or those of each step of a horizon if they change."""
        if not settings.steps:
            return self.probabilities(target, ignoring)
        if not target.varies(settings.steps):
            return self.data.at_states(self._table(target, ignoring))
        states, latest = np.arange(len(target.probabilities)), [self.data.reward[:0]]

        def schedule(step: int) -> Tensor:
            table = self.data.at_states(self._table(target.at(step, states), ignoring))
            if not torch.equal(table, latest[0]):
                latest[0] = table
            return latest[0]

        return schedule

    def probabilities(self, target: Target, ignoring: bool = False) -> Tensor:
        """[m, K or 1, A]. With the confounder ignored, a target is averaged over the labels' frequencies."""
        data, steps = self.data, self.data.steps_seen
        course = self.clock is not None and is_course(data, self.clock)
        # Unless a course ends, the objective runs on past the logs.
        if not target.varies(steps if course else max(steps, FAR)):
            return data.at_states(self._table(target, ignoring))
        if not (course and data.logged_state is not None):
            raise TorchopeError(
                f"The policy {target.name} depends on the step, and these logs are no course that ends at a "
                "fixed step. Use objective=horizon with horizon=N, or give the state a column for what the "
                "policy needs to know of the step."
            )
        clock, order = data.states[:, -1].long().sort(stable=True)
        parts = data.logged_state[order].split(torch.bincount(clock).tolist())
        tables = [
            self._table(target.at(step, own.cpu().numpy()), ignoring)
            for step, own in enumerate(parts)
            if len(own)
        ]
        levels = max(own.shape[1] for own in tables)
        return torch.cat([own.expand(-1, levels, -1) for own in tables])[order.argsort()]

    def unlogged(self, target: Target, settings: Settings) -> Tensor | None:
        """At each state, the chance of actions that are nowhere in the logs, at the step that has most."""
        steps, states = settings.steps or int(self.data.step.max()) + 1, np.arange(len(target.probabilities))
        targets = (target.at(step, states) for step in range(steps)) if target.varies(steps) else [target]
        data, most = self.data, self.data.reward.new_zeros(len(self.data.states))
        for own in targets:
            if own.unlogged is not None:
                most = most.maximum(data.at_states(most.new_tensor(own.unlogged)))
            if data.dose is not None:
                most = most.maximum(self._usual_doses.strays(data.at_states(self._table(own, ignoring=True))))
        return most if most.any() else None

    def logger(self, settings: Settings) -> Belief:
        """Whose π_b is the logging policy. Over a horizon, it matters at which step that did what."""
        data, features, seed = self.data, self.features, settings.seed
        if settings.steps and not self.clock and actions_drift(data, features):
            data = clocked(data, Clock(min(settings.steps, data.steps_seen - 1)))
            data = running_on(data) if self.outlasted_by(settings) else data
            features = state_features(data, seed)
        elif data.dose is None:
            return self.naive
        # The chances of cells would stand for doses more blurred than the logged ones.
        data = data if data.dose is None else data.without_actions()
        return Belief(no_posterior(data, features, seed), data, features, seed)

    def _table(self, target: Target, ignoring: bool) -> Tensor:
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
    def _usual_doses(self) -> UsualDoses:
        return UsualDoses(self.data, self.features)

    @cached_property
    def _frequencies(self) -> Tensor:
        labels, prior = self.data.evidence.labels, self.posterior.prior
        if labels is None or self.settings.latent in ("oracle", "given") or labels.isnan().all():
            return prior
        known, given = ~labels.isnan(), self.logs._rows.weight
        weight = torch.ones_like(labels) if given is None else labels.new_tensor(given)
        counts = total(weight[known], labels[known].long(), len(self.confounder.levels or ()))
        return counts / counts.sum()

    def believing(self, posterior: Posterior) -> Belief:
        return Belief(posterior, self.data, self.features, self.settings.seed, self._schooling)

    @cached_property
    def _schooling(self) -> Schooling:
        return Schooling()
