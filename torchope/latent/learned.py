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
from torchope.latent.likelihood import exploring, infer, log_emissions, log_joint
from torchope.latent.network import LatentNetwork
from torchope.latent.posterior import Posterior
from torchope.latent.signed import signed_posterior
from torchope.latent.uncertainty.delta_method import DeltaMethod
from torchope.latent.uncertainty.scores import anchor_of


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
        if not self.form.chained:
            return self.rows.pooled
        rows = Continued(self.rows, self.data.next_state)
        return rows, rows.places(torch.arange(len(self.data), device=self.data.row.device)).int()

    @cached_property
    def delta_method(self) -> DeltaMethod:
        return DeltaMethod(self.network, *self.arranged, self.seed)

    @torch.no_grad()
    def posterior(self, unseen: tuple[str, ...] = ()) -> Posterior:
        """`unseen` names parts of a row that it must not read."""
        form, (rows, index) = self.form, self.arranged
        # Filled in place: the memory of many small pieces would not go back to the system.
        whole: dict[str, Tensor] = {}
        for part in rows.pieces():
            for name, values in self._beliefs(rows.take(part), unseen).items():
                if name not in whole:
                    whole[name] = values.new_empty(len(rows), *values.shape[1:])
                whole[name][part] = values
        if "signed" in whole:
            whole["signed"] = signed_posterior(whole["signed"].T, rows["count"])
        if "signed" in whole and form.chained:
            # A row that was never logged has no proxies, so only the chain speaks for it.
            logged = rows["count"][:, None, None] > 0
            whole["signed_succession"] = whole["signed"][:, None].where(logged, whole["succession"])
        if len(rows) != len(index):
            whole = {name: whole.pop(name)[index + name.endswith("succession")] for name in list(whole)}
        full = whole["full"]
        return Posterior(
            prior=self.data.mean(full),
            behaviour=self._behaviour(),
            blind=whole.get("blind", full),
            full=full,
            signed=whole.get("signed", full),
            basis=self.network.basis[:, :3].double() if form.continuous else torch.eye(form.levels).to(full),
            follows_state=form.chained or "follows_state" in form,
            succession=whole.get("succession"),
            signed_succession=whole.get("signed_succession"),
            propensity=whole.get("propensity"),
            follows_moves=not self.network.plan.sparse,
        )

    def _beliefs(self, rows: Observed, unseen: tuple[str, ...]) -> dict[str, Tensor]:
        plan, natural = self.network.plan, self.network(rows)
        emissions = {part: own for part, own in log_emissions(natural, rows).items() if part not in unseen}
        full, pairs, _ = infer(log_joint(emissions), natural.get("steps"))
        found = {"full": full.T} | ({} if pairs is None else {"succession": smoothed_transitions(pairs)})
        if plan.reward:
            found["blind"] = infer(log_joint(emissions, ("reward",)), natural.get("steps"))[0].T
        if plan.signed and not unseen:
            found["signed"] = anchor_of(emissions).double().T
        if "proxies_sway" in plan.form:
            found["propensity"] = self._chances(natural["action"])[torch.arange(len(rows)), :, rows["action"]]
        return found

    def _behaviour(self) -> Tensor:
        states = torch.arange(len(self.data.states), device=self.data.row.device).split(PIECE)
        logits = (self.network.head("action", self.network.state_inputs(part)) for part in states)
        return torch.cat([self._chances(own) for own in logits])

    def _chances(self, outputs: Tensor) -> Tensor:
        """π_b, [n, K, A], from its head's outputs."""
        if self.rows.menu is not None:
            return self.rows.menu.chances(outputs).permute(2, 0, 1)
        chances = outputs.double().log_softmax(1)
        if "action_noise" in self.network.heads:
            noise = self.network.terms("action_noise")[0].weight.double()
            chances = exploring(chances, noise, self.data.actions)
        return chances.exp().permute(2, 0, 1)
