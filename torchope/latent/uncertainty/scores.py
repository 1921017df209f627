"""Each row's score: the gradient of its log likelihood, in the heads' outputs.

By Fisher's identity it is the posterior mean of the score with the levels known (Louis, 1982). So a score,
and the gradient of anything that is linear in the posterior, are sums of known-level gradients under weights.
"""

import torch
from torch import Tensor

from torchope.latent.chain import response, smoothed_transitions
from torchope.latent.columns.observed import Observed
from torchope.latent.likelihood import Natural, infer, log_anchors, log_emissions, log_joint
from torchope.latent.network import LatentNetwork
from torchope.latent.terms import Inputs
from torchope.latent.transitions import Trait
from torchope.latent.uncertainty.linear import Heads

TRUST = 0.98  # in the information that a chain loses, whose noise could otherwise leave a direction with none


class RowScores:
    """Of independent rows."""

    def __init__(self, network: LatentNetwork, rows: Observed, inputs: Inputs | None = None) -> None:
        self.network, self.rows = network, rows
        with torch.no_grad():
            inputs = inputs or network.inputs(rows)
            self.heads, natural = Heads(network, inputs), network(rows, inputs)
        with torch.enable_grad():
            # With a copy of the outputs for every row and level, one backward pass gives all the gradients.
            copies = {
                head: natural[head].expand(len(network.basis), -1, len(rows)).requires_grad_()
                for head in network.heads
                if head not in ("prior", "moving")
            }
            emissions = log_emissions(natural | copies, rows)
            joint = log_joint(emissions)
            slopes = torch.autograd.grad(joint.sum(), list(copies.values()))
        self.by_level = dict(zip(copies, slopes, strict=True))  # [K, width, n]
        self.alone = joint.detach().softmax(0)  # the belief from each row by itself
        self.anchor = log_anchors(emissions).detach()
        self._infer(joint, natural)

    def again(self) -> "RowScores":
        """At the heads' present weights. What the heads read has not changed."""
        return type(self)(self.network, self.rows, self.heads.inputs)

    def _infer(self, joint: Tensor, natural: Natural) -> None:
        self.chances = natural["prior"][:, 0].exp()  # of the levels, before the row is seen
        self.full = infer(joint, None)[0].float()  # [K, n]: q

    @property
    def scores(self) -> Tensor:
        """[n, P]"""
        return self.mixed(self.full)

    @property
    def level_residual(self) -> Tensor:
        """q less the chances before the row, [n, K]."""
        return (self.full - self.chances).T

    def mixed(self, weights: Tensor) -> Tensor:
        """Σ weights · the gradient of the log joint at known levels, [n, P]. They are [K, n], or as ξ is."""
        prior = weights - self.chances * weights.sum(0)
        return self.in_outputs(weights, self.by_level, {"prior": prior[:, None]})

    def gradient(self, in_levels: Tensor, in_steps: Tensor | None) -> Tensor:
        """Of Σ_u q · in_levels, [n, P]."""
        in_levels = in_levels.float().T
        return self.mixed(self.full * (in_levels - (self.full * in_levels).sum(0)))

    def in_outputs(self, weights: Tensor, slopes: Natural, rest: Natural) -> Tensor:
        """Σ weights · slopes, and the `rest`, from levels to the functions of U. Other heads get zeros."""
        parts = rest | {head: weights[:, None] * slope for head, slope in slopes.items()}
        outputs = []
        for head, width in self.network.widths.items():
            if head in parts:
                basis = self.network.head_basis(head).expand(len(weights), -1)
                outputs.append((basis.T @ parts[head].flatten(1)).view(width, -1))
            else:
                outputs.append(weights.new_zeros(width, len(self.rows)))
        return torch.cat(outputs).T.contiguous()


class ChainScores(RowScores):
    """Of rows that are linked. Their weights and chances are over pairs (u₋, u), [n, K, K]."""

    def _infer(self, joint: Tensor, natural: Natural) -> None:
        full, pairs, _ = infer(joint, natural["steps"])
        assert pairs is not None and isinstance(self.network.transitions, Trait)
        self.transitions, self.chances = self.network.transitions, natural["steps"].exp()
        self.full, self.pairs = full.float(), pairs

    @property
    def scores(self) -> Tensor:
        return self.mixed(self.pairs.float())

    @property
    def level_residual(self) -> Tensor:
        pairs = self.pairs.float()
        return (pairs - self.chances * pairs.sum(2, keepdim=True)).sum(1)

    def mixed(self, weights: Tensor) -> Tensor:
        residual = torch.addcmul(weights, self.chances, weights.sum(2, keepdim=True), value=-1)
        steps = self.transitions.adjoint(residual.permute(1, 2, 0).contiguous(), self.rows)
        return self.in_outputs(weights.sum(1).T.contiguous(), self.by_level, steps)

    def gradient(self, in_levels: Tensor, in_steps: Tensor | None) -> Tensor:
        """Of that, plus Σ q(u₋) ξ(u | u₋) in_steps(u₋, u) with q(u₋) held still."""
        change = in_levels[:, None].expand_as(self.pairs)
        if in_steps is not None:
            change = change + in_steps - (smoothed_transitions(self.pairs) * in_steps).sum(2, keepdim=True)
        return self.mixed(response(self.pairs, change).float())

    def curvature(self, direction: Tensor) -> Tensor:
        """The rows' parts in I · direction, [n, P]: the information at known levels, less what is missing."""
        outputs = self.heads.by_head(self.heads.apply(direction))
        moves = {head: self.network.by_level(head, output) for head, output in outputs.items()}
        logits = self.transitions.logits(moves, self.rows).permute(2, 0, 1)
        seen = torch.stack([(moves[head] * slopes).sum(1) for head, slopes in self.by_level.items()]).sum(0)
        change = (logits - (self.chances * logits).sum(2, keepdim=True) + seen.T[:, None]).double()
        known = self.pairs * change
        alone = self.pairs * known.sum((1, 2), keepdim=True)
        return self.mixed(alone.lerp_(known - response(self.pairs, change), TRUST).float())


def row_scores(network: LatentNetwork, rows: Observed) -> RowScores:
    return (ChainScores if network.plan.form.chained else RowScores)(network, rows)
