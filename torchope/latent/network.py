"""The network that gives the likelihood its parameters.

Each head is a sum of terms that are linear in their weights: embeddings of categories, and slopes on the
measurements or on a trunk that reads them. A term has one output for each function in a basis of U, and a
normal prior on its weights, so a thin cell falls back on what it shares with others.
"""

import torch
from torch import Tensor, nn

from torchope.base.runtime import Network
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.latent.columns.observed import Observed
from torchope.latent.columns.plan import Plan
from torchope.latent.heads import make_heads
from torchope.latent.likelihood import Natural
from torchope.latent.states import Lines, Tables, Trunk
from torchope.latent.terms import Inputs, Term, flat
from torchope.latent.transitions import transitions_for

EXCLUDED = -40.0  # a logit
TYPICAL_ROWS = 5_000


class LatentNetwork(nn.Module):
    basis: Tensor
    log_weights: Tensor
    precision: Tensor  # of `weights`
    usual_proxies: Tensor

    def __init__(
        self,
        plan: Plan,
        rows: Observed,
        data: Transitions,
        features: Representation,
        encoder: Network | None = None,
    ) -> None:
        super().__init__()
        self.plan, support = plan, plan.support
        self.register_buffer("basis", support.basis.float(), persistent=False)
        self.register_buffer("log_weights", support.log_weights.float()[:, None, None], persistent=False)
        self.register_buffer("usual_proxies", rows.sample(TYPICAL_ROWS).proxies(plan).mean(0), False)
        self.transitions = transitions_for(plan.form, self.basis)
        (width,), _ = rows.layout["action"]
        self.tables = Tables(data, rows) if data.discrete else None
        outcomes = not self.tables and bool(plan.next_state or plan.reward)
        self.lines = None if plan.form.bumps is None else Lines(features, width, plan.form.bumps)
        shallow = (self.tables or self.lines) and encoder is None
        self.trunk = None if shallow else Trunk(features, width, outcomes, encoder)
        self.readers = [reader for reader in (self.trunk, self.lines, self.tables) if reader]
        sizes = {name: size for reader in self.readers for name, size in reader.sizes.items()}
        sizes |= {"shared": 1, "entry": data.actions, "lost_after": 1 + data.actions, rows.menu.source: width}
        sizes |= dict.fromkeys(("proxies", "bounded_proxies"), len(self.usual_proxies))
        sizes["earlier"] = rows.shape("next_state")[1]
        heads = make_heads(plan, rows, sizes)
        self.heads = nn.ModuleDict({name: nn.ModuleList(terms) for name, terms in heads.items()})
        self.every_term = [(head, term) for head, terms in heads.items() for term in terms]
        self.sources = {term.source for _, term in self.every_term}
        self.register_buffer("precision", flat([term.precision for _, term in self.every_term]), False)
        # How many numbers each head gives for a row: one for each of its outputs and each function of U.
        self.widths = {head: term.weight.shape[1] for head, term in self.every_term}
        if plan.excluded:
            exclusions = torch.zeros(len(self.basis), self.widths["reward"] // len(self.basis), 1)
            exclusions[tuple(torch.tensor(plan.excluded).T)] = EXCLUDED
            self.register_buffer("exclusions", exclusions, persistent=False)
        self.to(data.row.device).eval()

    @property
    def outputs(self) -> int:
        """How many numbers the heads give for a row, over all levels."""
        widths = (width // self.head_basis(head).shape[1] for head, width in self.widths.items())
        return len(self.basis) * sum(widths)

    @property
    def codes(self) -> Tensor:
        """The leading directions in which U varies, [K, up to 3]."""
        return self.basis[:, 1 : 1 + min(self.plan.form.directions, 3)]

    def terms(self, head: str) -> list[Term]:
        return list(self.heads[head])  # type: ignore[call-overload]

    def inputs(self, rows: Observed) -> Inputs:
        action = rows[rows.menu.source].t()
        inputs = {"action": rows["action"], rows.menu.source: action}
        inputs |= self.state_inputs(rows["state"], action) | self.readers[-1].of_moves(rows, self.sources)
        if "proxies" in self.sources:
            inputs["proxies"] = rows.proxies(self.plan) - self.usual_proxies
            inputs["bounded_proxies"] = (2 * inputs["proxies"]).tanh()
        if "entry" in self.sources:
            inputs["entry"] = rows["entry"].clamp_min(0).long()
        if "earlier" in self.sources:
            inputs["earlier"] = rows["next_state.values"].nan_to_num().T
        if "lost_after" in self.sources:
            inputs["lost_after"] = rows["lost"] * (1 + rows["action"])
        return inputs

    def state_inputs(self, state: Tensor, action: Tensor | None = None) -> Inputs:
        """With the proxies at their usual values."""
        inputs = {name: values for reader in self.readers for name, values in reader(state, action).items()}
        if "proxies" in self.sources:
            usual = self.basis.new_zeros(len(state), len(self.usual_proxies))
            inputs |= {"proxies": usual, "bounded_proxies": usual}
        return inputs

    def forward(self, rows: Observed, inputs: Inputs | None = None) -> Natural:
        inputs = inputs or self.inputs(rows)
        natural = {head: self.head(head, inputs) for head in self.heads}
        natural["prior"] = (natural["prior"] + self.log_weights).log_softmax(0)
        if self.plan.excluded:
            natural["reward"] = natural["reward"] + self.get_buffer("exclusions")
        return self.transitions(natural, rows, self.log_weights)

    def head(self, head: str, inputs: Inputs) -> Tensor:
        terms = self.terms(head)
        sizes = {term.source: len(term.weight) for term in terms}
        keys = [key for key in ("cell", "state") if key in sizes and 2 * sizes[key] < len(inputs[key])]
        if not (keys and self.tables):
            return self._summed(head, terms, inputs)
        # With fewer cells or states than rows, what reads no more than those is worked out once for each.
        fixed = self.tables.fixed_by(keys[0])
        rest = [term for term in terms if term.source not in {"shared", *fixed}]
        table = self._summed(head, [term for term in terms if term not in rest], fixed)
        outputs = table.flatten(0, 1).index_select(1, inputs[keys[0]]).unflatten(0, table.shape[:2])
        return outputs + self._summed(head, rest, inputs) if rest else outputs

    def _summed(self, head: str, terms: list[Term], inputs: Inputs) -> Tensor:
        first, *rest = (term(inputs, term.weight) for term in terms)
        return self.by_level(head, sum(rest, first))

    def by_level(self, head: str, outputs: Tensor) -> Tensor:
        """From a head's outputs, [n, B · width], to [K, width, n]."""
        basis = self.head_basis(head)
        return (basis @ outputs.T.reshape(basis.shape[1], -1)).view(len(basis), -1, len(outputs))

    def head_basis(self, head: str) -> Tensor:
        return self.basis[:1, :1] if head.endswith("_noise") else self.basis

    def penalty(self) -> Tensor:
        """The negative log prior."""
        weights = self.weights()
        return 0.5 * (weights * self.precision) @ weights

    def weights(self) -> Tensor:
        """Those of every term, in one vector."""
        return flat([term.weight for _, term in self.every_term])

    def by_term(self, weights: Tensor) -> list[tuple[str, Term, Tensor]]:
        """Such a vector cut up again: each term with its head, and its part."""
        parts = weights.split([term.weight.numel() for _, term in self.every_term])
        pairs = zip(self.every_term, parts, strict=True)
        return [(head, term, part.view_as(term.weight)) for (head, term), part in pairs]

    @torch.no_grad()
    def assign(self, weights: Tensor) -> None:
        for _, term, part in self.by_term(weights):
            term.weight.copy_(part)

    @torch.no_grad()
    def inherit(self, other: "LatentNetwork", rows: Observed) -> None:
        """Start from a network with the same basis. A term that this one lacks leaves its mean behind."""
        for reader, trained in zip(self.readers, other.readers, strict=True):
            reader.load_state_dict(trained.state_dict())
        inputs = other.inputs(rows.sample(TYPICAL_ROWS))
        alike = {(head, term.source): term for head, term in self.every_term}
        for head, term in other.every_term:
            if self.widths.get(head) != other.widths[head]:
                continue
            if (head, term.source) in alike:
                same = alike[head, term.source]
                same.weight.add_(term.weight * term.gain / same.gain.where(same.gain > 0, torch.inf))
            else:
                shared = self.terms(head)[0]
                gain = shared.gain.where(shared.gain > 0, torch.inf)
                shared.weight.add_(term(inputs, term.weight).mean(0) / gain)
