"""A trained latent network, and the posteriors that it gives."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchope.features.grouping import chunks
from torchope.features.kernels import PIECE
from torchope.latent.likelihood import log_joint, log_views
from torchope.latent.network import LatentNetwork
from torchope.latent.observed import Observed
from torchope.latent.posterior import Posterior
from torchope.latent.signed import signed_posterior
from torchope.latent.tangent import OUTCOMES, Tangent


@dataclass(frozen=True, eq=False)
class Learned:
    network: LatentNetwork
    rows: Observed
    index: Tensor  # each transition's place in `rows`
    states: int
    seed: int

    @cached_property
    def tangent(self) -> Tangent:
        return Tangent(self.network, self.rows, self.index, self.seed)

    def views(self, rows: Observed) -> dict[str, list[Tensor]]:
        with torch.no_grad():
            return log_views(self.network(self.network.inputs(rows)), rows)

    def posterior(self) -> Posterior:
        network, plan = self.network, self.network.plan
        omissions = {"full": (), "blind": ("reward",), "anchor": OUTCOMES}
        wanted = ["full", *["blind"] * bool(plan.reward), *["anchor"] * plan.signed]
        shape = (len(self.rows), len(network.basis))
        beliefs = {name: self.index.new_empty(shape, dtype=torch.float64) for name in wanted}
        for part in chunks(len(self.rows), PIECE):
            views = self.views(self.rows.take(part))
            for name, belief in beliefs.items():
                belief[part] = log_joint(views, omissions[name]).double().softmax(0).T
        if plan.signed:
            beliefs["anchor"] = signed_posterior(beliefs["anchor"], self.rows["count"])
        if len(self.rows) < len(self.index):
            beliefs = {name: belief[self.index] for name, belief in beliefs.items()}
        full = beliefs["full"]
        basis = network.basis[:, :3].double() if plan.continuous else torch.eye(plan.levels).to(full)
        blind, signed = beliefs.get("blind", full), beliefs.get("anchor", full)
        return Posterior(full.mean(0), self._behaviour(), blind, full, signed, basis)

    @torch.no_grad()
    def _behaviour(self) -> Tensor:
        states = torch.arange(self.states, device=self.index.device).split(PIECE)
        logits = (self.network(self.network.state_inputs(part), ("action",))["action"] for part in states)
        return torch.cat([own.double().softmax(1).permute(2, 0, 1) for own in logits])
