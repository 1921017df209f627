"""Some rows under a fitted network, with the gradients of their log likelihoods in the heads' outputs."""

import torch
from torch import Tensor

from torchope.latent.columns.observed import Observed
from torchope.latent.likelihood import infer, log_emissions, log_joint
from torchope.latent.network import LatentNetwork
from torchope.latent.uncertainty.linear import Heads

OUTCOMES = ("action", "next_state", "reward")


class RowScores:
    def __init__(self, network: LatentNetwork, rows: Observed) -> None:
        self.network, self.rows = network, rows
        with torch.no_grad():
            inputs = network.inputs(rows)
            self.heads, natural = Heads(network, inputs), network(rows, inputs)
        steps, levels = natural.get("steps"), len(network.basis)
        with torch.enable_grad():
            # With a copy of the outputs for every row and level, one backward pass gives all the gradients.
            copies = {
                name: own.expand(levels, -1, len(rows)).requires_grad_()
                for name, own in natural.items()
                if name not in ("prior", "steps")
            }
            emissions = log_emissions(natural | copies, rows)
            joint = log_joint(emissions)
            slopes = torch.autograd.grad(joint.sum(), list(copies.values()))
        self.by_level = dict(zip(copies, slopes, strict=True))  # [K, width, n]
        full, self.pairs, _ = infer(joint, steps)  # ξ(u₋, u), in a chain
        self.full = full.float()  # [K, n]: q
        # The chances of the levels before the row is seen: [K, n or 1], or in a chain [n, K, K].
        self.chances = (natural["prior"][:, 0] if steps is None else steps).exp()
        self.alone = joint.detach().softmax(0)  # the belief from each row by itself
        self.anchor = anchor_of(emissions).detach()

    @property
    def scores(self) -> Tensor:
        """Each row's part in the gradient of the log likelihood, [n, P]."""
        return self.mixed(self.full if self.pairs is None else self.pairs.float())

    def mixed(self, weights: Tensor, skipped: tuple[str, ...] = ()) -> Tensor:
        """Σ weights · the gradient of the log joint at known levels, [n, P]. They are [K, n], or as ξ is."""
        parts: dict[str, Tensor | None] = {}
        if weights.dim() == 3:
            surprise = torch.addcmul(weights, self.chances, weights.sum(2, keepdim=True), value=-1)
            parts["prior"], parts["moving"] = self.network.transitions(self.rows).adjoint(surprise)
            weights = weights.sum(1).T.contiguous()
        elif self.pairs is None:
            parts["prior"] = (weights - self.chances * weights.sum(0))[:, None]
        parts |= {head: weights[:, None] * slopes for head, slopes in self.by_level.items()}
        mixed = []
        for head in self.network.heads:
            if (part := parts.get(head)) is None or head.removesuffix("_noise") in skipped:
                mixed.append(weights.new_zeros(self.network.terms(head)[0].weight.shape[1], len(self.rows)))
            else:
                basis = self.network.head_basis(head).expand(len(weights), -1)
                mixed.append((basis.T @ part.flatten(1)).view(-1, len(self.rows)))
        return torch.cat(mixed).T.contiguous()

    def moved(self, direction: Tensor) -> Tensor:
        """In a chain, how the log joint at known levels moves with the weights."""
        outputs = self.heads.by_head(self.heads.apply(direction))
        change = {head: self.network.by_level(head, own) for head, own in outputs.items()}
        logits = self.network.transitions(self.rows).logits(change["prior"], change.get("moving"))
        seen = torch.stack([(change[head] * slopes).sum(1) for head, slopes in self.by_level.items()]).sum(0)
        return logits - (self.chances * logits).sum(2, keepdim=True) + seen.T[:, None]


def anchor_of(emissions: dict[str, list[Tensor]]) -> Tensor:
    """The log likelihood of the proxies and the label, [K, n]."""
    own = [emission for part in ("proxy", "label") for emission in emissions.get(part, ())]
    return sum(own, torch.zeros_like(emissions["action"][0]))
