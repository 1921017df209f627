"""From the logs to a trained latent model: its levels, its training, and its rivals."""

import copy
from dataclasses import dataclass, replace

import torch

from torchope.base.runtime import Runtime, seeded
from torchope.base.settings import MAX_LEVELS, Settings
from torchope.features.grouping import fingerprint, held_out_rows, subsample
from torchope.features.kernels import Features
from torchope.features.transitions import Transitions
from torchope.latent.anchors import first_guess
from torchope.latent.identification import Findings, at_the_edge, examine, reward_follows_arrival
from torchope.latent.learned import Learned
from torchope.latent.likelihood import log_joint
from torchope.latent.module import LatentModule, Lessons, mean_log_likelihood
from torchope.latent.network import LatentNetwork, level_basis
from torchope.latent.observed import Observed, observe
from torchope.latent.plan import Plan, make_plan
from torchope.logs.limits import check_cells
from torchope.training.steps import train

TABLE_STEPS, TRUNK_STEPS = 400, 600
MOST_GUIDED = 100_000
LADDERS = {"weaker": (0.8, 5), "stronger": (1.6, 2)}  # the first rung's factor, and the rungs
RIVAL_LOSS = 2e-3  # log likelihood a row that a rival may give up and still fit about as well


@dataclass(frozen=True, eq=False)
class Learner:
    data: Transitions
    features: Features
    settings: Settings
    runtime: Runtime

    def learn(self) -> tuple[Learned, list[Learned], Findings]:
        """The model, its rivals if the logs do not single it out, and what is known of its soundness."""
        plan = make_plan(self.data, self.features, self.settings)
        if self.settings.levels == "auto" and not (plan.labelled or plan.continuous):
            plan = self._choose_levels(plan)
        model = self._trained(plan, "latent model")
        if not plan.linked and reward_follows_arrival(model):
            model = self._trained(replace(plan, linked=True), "linked latent model")
        if at_the_edge(model):
            model.network.plan = replace(model.network.plan, signed=True)
        findings = examine(model, self.data)
        return model, [] if findings.doubt is None else self._rivals(model), findings

    def _choose_levels(self, plan: Plan) -> Plan:
        """Add levels for as long as the held-out rows clearly gain."""
        best = None
        for levels in range(2, MAX_LEVELS + 1):
            model = self._trained(
                replace(plan, levels=levels), f"latent model, {levels} levels", hold_out=True
            )
            views = model.views(self._split(model, hold_out=True)[1])
            scores = log_joint(views).logsumexp(0)
            if best is not None and (gain := scores - best).mean() <= 2 * gain.std() / len(gain) ** 0.5:
                return replace(plan, levels=levels - 1)
            best = scores
        return replace(plan, levels=MAX_LEVELS)

    def _trained(self, plan: Plan, name: str, hold_out: bool = False) -> Learned:
        data, seed = self.data, self.settings.seed
        check_cells(len(data.states), data.actions, len(level_basis(plan)[0]))
        observed, index = observe(plan, data, self.features)
        with seeded(seed):
            network = LatentNetwork(plan, observed, data, self.features, self.runtime.networks.get("encoder"))
        model = Learned(network, observed, index, len(data.states), seed)
        training, held_out = self._split(model, hold_out)
        guided = training[subsample(len(training), MOST_GUIDED, seed, index.device)]
        guide = first_guess(plan, data.take(guided), self.features, seed)
        self._train(network, Lessons(observed, index[training], held_out or None, index[guided], guide), name)
        return model

    def _split(self, model: Learned, hold_out: bool) -> tuple[torch.Tensor, Observed]:
        """The transitions to train on, and the rows held out."""
        rows, wanted = len(model.index), hold_out or model.network.trunk is not None
        held = held_out_rows(rows, model.seed, model.index.device) if wanted else model.index[:0]
        held_out = model.rows.take(model.index[held])
        held_out.columns["count"] = torch.ones_like(held_out["count"])
        training = torch.ones_like(model.index, dtype=torch.bool).index_fill(0, held, False)
        return training.nonzero()[:, 0], held_out

    def _train(self, network: LatentNetwork, lessons: Lessons, name: str, share: float = 1.0) -> None:
        steps = max(1, int(share * (self.settings.latent_steps or _usual_steps(network, len(self.data)))))
        identity = fingerprint(name, network, self.settings, self.data.states, *lessons.rows.columns.values())
        train(LatentModule(network, lessons, steps, self.settings.seed), self.runtime, name, identity)

    def _rivals(self, model: Learned) -> list[Learned]:
        """The models furthest from this one, each way, that fit about as well.

        The proxies are held ever weaker, or ever stronger, and the rest is fitted again. Without proxies it
        is the confounder's sway over the action that is held.
        """
        training, held_out = self._split(model, hold_out=False)
        lessons = Lessons(model.rows, model.index[training], held_out or None, None, None)
        sample = model.rows.take(subsample(len(model.rows), 50_000, model.seed, model.index.device))
        least = mean_log_likelihood(model.network, sample) - RIVAL_LOSS - 3 / len(self.data)
        rivals = []
        for way, (factor, rungs) in LADDERS.items():
            furthest = model.network
            for rung in range(1, rungs + 1):
                network = _held(furthest, factor)
                self._train(network, lessons, f"{way} rival {rung}", share=0.4)
                if mean_log_likelihood(network, sample) >= least:
                    furthest = network
                else:
                    factor **= 0.5
            rivals += [replace(model, network=furthest)] * (furthest is not model.network)
        return rivals


def _usual_steps(network: LatentNetwork, rows: int) -> int:
    """Levels that lie close together part slowly, and more rows resolve smaller errors."""
    steps = TABLE_STEPS if network.trunk is None else TRUNK_STEPS
    return int(steps * min(8, min(4, len(network.basis) - 1) * max(1, rows / 100_000) ** 0.5))


def _held(network: LatentNetwork, factor: float) -> LatentNetwork:
    """A copy in which the differences between levels in one head are scaled, and then stay."""
    network = copy.deepcopy(network, {id(own): own for own in network.buffers() if own.dim() > 1})
    for term in network.terms("proxy" if network.plan.proxies else "action"):
        by_function = term.weight.data.view(len(term.weight), network.basis.shape[1], -1)
        by_function[:, 1:] *= factor
        term.hold(torch.arange(term.weight.shape[1]) >= by_function.shape[2])
    return network
