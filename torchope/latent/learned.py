"""A trained latent network, and the posteriors that it gives."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchope.features.kernels import PIECE
from torchope.features.transitions import Transitions
from torchope.latent.chain import smoothed_transitions
from torchope.latent.columns.continued import Continued
from torchope.latent.columns.observed import Observed
from torchope.latent.form import Form
from torchope.latent.likelihood import Emissions, exploring, infer, log_anchors, log_emissions, log_joint
from torchope.latent.network import LatentNetwork
from torchope.latent.posterior import Posterior
from torchope.latent.signed import signed_posterior
from torchope.latent.uncertainty.delta_method import DeltaMethod, delta_method


@dataclass(frozen=True, eq=False)
class Learned:
    network: LatentNetwork
    rows: Observed  # one for each transition
    data: Transitions
    seed: int

    @property
    def form(self) -> Form:
        return self.network.plan.form

    @cached_property
    def arranged(self) -> tuple[Observed | Continued, Tensor]:
        """The rows that posteriors are worked out on, and each transition's place among them."""
        return self.network.transitions.arranged(self.rows, self.data.next_state)

    @cached_property
    def delta_method(self) -> DeltaMethod:
        return delta_method(self.network, *self.arranged, self.seed)

    @torch.no_grad()
    def explained(self, sample: Tensor) -> tuple[Emissions, Tensor]:
        """The emissions of some transitions, and their q, [K, n]."""
        rows = self.rows.take(sample)
        natural = self.network(rows)
        emissions = log_emissions(natural, rows)
        return emissions, infer(log_joint(emissions), natural.get("steps"))[0].float()

    @torch.no_grad()
    def posterior(self, unseen: tuple[str, ...] = ()) -> Posterior:
        """`unseen` names parts of a row that it must not read."""
        plan, (rows, index) = self.network.plan, self.arranged
        # Filled in place: the memory of many small pieces would not go back to the system.
        whole: dict[str, Tensor] = {}
        for part in rows.pieces():
            for name, values in self._beliefs(rows.take(part), unseen).items():
                if name not in whole:
                    whole[name] = values.new_empty(len(rows), *values.shape[1:])
                whole[name][part] = values
        if "signed" in whole:
            whole["signed"] = signed_posterior(whole["signed"].T, rows["count"])
        if "signed" in whole and plan.form.chained:
            # A row that was never logged has no proxies, so only the chain speaks for it.
            logged = rows["count"][:, None, None] > 0
            whole["signed_succession"] = whole["signed"][:, None].where(logged, whole["succession"])
        if len(rows) != len(index):
            whole = {name: whole.pop(name)[index + name.endswith("succession")] for name in list(whole)}
        full = whole["full"]
        states = torch.arange(len(self.data.states), device=full.device).split(PIECE)
        logits = (self.network.head("action", self.network.state_inputs(part)) for part in states)
        return Posterior(
            prior=self.data.mean(full),
            behaviour=torch.cat([self._behaviour(part) for part in logits]),
            basis=plan.support.posterior_basis.to(full),
            follows_state=plan.form.chained or "follows_state" in plan.form,
            follows_moves=not plan.sparse,
            **{"blind": full, "signed": full} | whole,  # type: ignore[arg-type]
        )

    def _beliefs(self, rows: Observed, unseen: tuple[str, ...]) -> dict[str, Tensor]:
        plan, natural = self.network.plan, self.network(rows)
        emissions = log_emissions(natural, rows)
        full, pairs, _ = infer(log_joint(emissions, unseen), natural.get("steps"))
        found = {"full": full.T}
        if pairs is not None:
            found["succession"] = smoothed_transitions(pairs)
        if plan.reward:
            found["blind"] = infer(log_joint(emissions, (*unseen, "reward")), natural.get("steps"))[0].T
        if plan.signed and not unseen:
            found["signed"] = log_anchors(emissions).double().T
        if "proxies_sway" in plan.form:
            chances = self._behaviour(natural["action"])
            found["propensity"] = chances[torch.arange(len(rows)), :, rows["action"]]
        return found

    def _behaviour(self, outputs: Tensor) -> Tensor:
        """π_b, [n, K, A], from its head's outputs."""
        chances = self.rows.menu.logits(outputs).double().log_softmax(1)
        if "action_noise" in self.network.heads:
            noise = self.network.terms("action_noise")[0].weight.double()
            chances = exploring(chances, noise, self.data.actions)
        return self.rows.menu.by_action(chances.exp()).permute(2, 0, 1)
