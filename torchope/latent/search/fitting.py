"""Training the latent model in a given form, on all the logs or on part of them."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchope.base.runtime import Runtime, seeded
from torchope.base.settings import Settings
from torchope.features.folds import Clusters
from torchope.features.grouping import fingerprint, subsample
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.latent.columns.observed import Observed, observe
from torchope.latent.columns.plan import Plan
from torchope.latent.form import Form
from torchope.latent.learned import Learned
from torchope.latent.module import TABLE_STEPS, LatentModule, Lessons, make_one_batch, usual_steps
from torchope.latent.network import LatentNetwork
from torchope.latent.search.anchors import first_guess
from torchope.latent.search.negative_control import negative_control
from torchope.latent.uncertainty.fisher_scoring import can_score, fisher_scoring
from torchope.logs.limits import check_cells
from torchope.training.progress import Progress
from torchope.training.steps import train

WARM_SHARE = 0.6  # of the steps, for a network that starts from a trained one
SCORED_SHARES = (0.2, 0.35)  # of the steps, where scoring follows them: for two levels, and for more
PASSES, STEPS_A_PASS = 16, 20
# For the model and for a trial: the log posterior that may be left to gain, which grows beyond FEW_WEIGHTS.
ENOUGH, FEW_WEIGHTS = (0.5, 4.0), (500, 1_000)
SEARCHED_ROWS, STOPPING_ROWS = 100_000, 10_000


@dataclass(frozen=True, eq=False)
class Fitter:
    plan: Plan
    data: Transitions
    features: Representation
    settings: Settings
    runtime: Runtime
    progress: Progress
    names: list[str] = field(default_factory=list)  # of the trainings so far

    @cached_property
    def rows(self) -> Observed:
        return observe(self.plan, self.data, self.features)

    @cached_property
    def searched(self) -> Tensor:
        """The transitions on which the form is chosen, in whole stretches."""
        return (self._ranks < max(SEARCHED_ROWS / len(self.data), self._share_of(20))).nonzero()[:, 0]

    @cached_property
    def judging(self) -> Tensor:
        """A fifth of those, which no trial is trained on."""
        return (self._ranks < max(min(1.0, SEARCHED_ROWS / len(self.data)) / 5, self._share_of(3))).nonzero()[
            :, 0
        ]

    def _share_of(self, clusters: int) -> float:
        """The rank below which so many of the logs' clusters lie. They are too large to count by rows."""
        return 0.0 if self.data.cluster is None else (clusters - 0.5) / (int(self.data.cluster[-1]) + 1)

    def untrained(self, form: Form, start: Learned | None = None) -> Learned:
        data, seed = self.data, self.settings.seed
        plan = replace(self.plan, form=form)
        check_cells(len(data.states), data.actions, len(plan.support.basis))
        with seeded(seed, self.runtime.device):
            network = LatentNetwork(
                plan, self.rows, data, self.features, self.runtime.networks.get("encoder")
            )
        if start is not None:
            network.inherit(start.network, self.rows)
        return Learned(network, self.rows, data, seed)

    def fit(self, form: Form, start: Learned | None = None, trial: bool = False) -> Learned:
        """From a `start` with the same kind and levels, or else from a first guess at each row's level."""
        plan, start = self.plan, start if start and start.form.linear == form.linear else None
        if "proxies_sway" in form and len(plan.proxies) > 1 and not (plan.labelled or plan.action_proxies):
            start = start or self.fit(form.without("proxies_sway"), trial=trial)
            form = (
                form
                if "proxies_sway" in start.form
                else replace(form, negative_control=negative_control(start, self.searched))
            )
        model = self.untrained(form, start)
        network, training = model.network, self._split(model.network, trial)[1]
        # Few rows make one batch, whose steps have no noise to take out.
        noisy = not make_one_batch(network.transitions.pooled(self.rows)[0], network)
        scored = noisy and can_score(network, len(training))
        share = 1.0 if start is None else WARM_SHARE
        if scored and not self.settings.latent_steps:
            share = SCORED_SHARES[not form.binary] if start is None else 0
        if share:
            self._train(network, share, trial, guided=start is None)
        if scored:
            self._score(network, training, trial)
        return model

    def _train(self, network: LatentNetwork, share: float, trial: bool, guided: bool) -> None:
        form, seed = network.plan.form, self.settings.seed
        held, training = self._split(network, trial)
        rows, index = network.transitions.pooled(self.rows)
        # Tables have their prior to keep them from memorising, and only a trunk needs stopping.
        stopping = self.rows.take(held) if network.trunk and len(held) else None
        lessons = Lessons(rows, index[training], stopping, rough=trial)
        if guided:
            chosen = subsample(len(training), SEARCHED_ROWS, seed, training.device)
            if form.chained:
                chosen = torch.arange(len(chosen), device=chosen.device)
            guide = first_guess(network.plan, self.data.take(training[chosen]), self.features, seed)
            lessons = replace(lessons, guided=lessons.training[chosen], guide=guide)
        steps = self.settings.latent_steps or usual_steps(network, len(training), guided)
        name = f"latent {'trial' if trial else 'model'}"
        self.names.append(f"{name} ({form})" if trial or self.names else name)
        identity = fingerprint(self.names, network, self.settings, self.data.states, *rows.columns.values())
        module = LatentModule(network, lessons, max(1, int(share * steps)), seed)
        train(module, self.runtime, self.names[-1], identity, self.progress, str(form))

    def _score(self, network: LatentNetwork, training: Tensor, trial: bool) -> None:
        rows = self.rows if len(training) == len(self.rows) else self.rows.take(training)
        passes = min(PASSES, (self.settings.latent_steps or TABLE_STEPS) // STEPS_A_PASS)
        enough = ENOUGH[trial] * max(1, len(network.precision) / FEW_WEIGHTS[trial])
        # A proxy with many choices has thin cells, where the damped steps promise less than is left.
        care = 1 if trial else max([1, *(proxy.choices - 1 for proxy in self.plan.proxies)])
        passes *= min(care, 2)
        self.progress.extend(passes * STEPS_A_PASS, str(network.plan.form))
        passed = partial(self.progress.advance, STEPS_A_PASS)
        fisher_scoring(network, network.transitions.pooled(rows)[0], passes, enough / care, passed)

    def _split(self, network: LatentNetwork, trial: bool) -> tuple[Tensor, Tensor]:
        """The transitions that are held out, and those that are trained on."""
        if trial:
            return self.judging, self.searched[~torch.isin(self.searched, self.judging)]
        kept = self._ranks >= min(0.1, STOPPING_ROWS / len(self.data)) * (network.trunk is not None)
        return (~kept).nonzero()[:, 0], kept.nonzero()[:, 0]

    @cached_property
    def _ranks(self) -> Tensor:
        """For each transition, its stretch's place from 0 to 1 in a random order."""
        return Clusters.stretches(self.data).ranks(self.settings.seed)
