"""All of the network's heads as one linear map, from a flat vector of weights to each row's P outputs."""

import torch
from torch import Tensor

from torchope.latent.network import Inputs, LatentNetwork, Term, flat


class Heads:
    def __init__(self, network: LatentNetwork) -> None:
        self.terms = [(head, term) for head in network.heads for term in network.terms(head)]
        self.widths = {head: term.weight.shape[1] for head, term in self.terms}
        self.precision = network.precision

    def apply(self, inputs: Inputs, weights: Tensor) -> Tensor:
        """[n, P]"""
        outputs = weights.new_zeros(len(inputs["action"]), sum(self.widths.values()))
        by_head = self.by_head(outputs)
        for (head, term), own in zip(self.terms, self.split(weights), strict=True):
            by_head[head] += Term.forward(term, inputs, own)
        return outputs

    def collect(self, inputs: Inputs, values: Tensor) -> Tensor:
        """The adjoint of `apply`."""
        by_head = self.by_head(values)
        return flat([term.transposed(inputs, by_head[head]) * term.gain for head, term in self.terms])

    def by_row(self, inputs: Inputs, values: Tensor) -> Tensor:
        """`collect` of each row alone, [n, weights]."""
        by_head, blocks = self.by_head(values), []
        for head, term in self.terms:
            given = inputs.get(term.source, values.new_ones(len(values), 1))
            if not given.is_floating_point():
                given = torch.nn.functional.one_hot(given, len(term.weight))
            blocks.append((given[:, :, None] * term.gain * by_head[head][:, None]).flatten(1))
        return torch.cat(blocks, 1)

    def by_head(self, values: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.widths, values.split(list(self.widths.values()), 1), strict=True))

    def split(self, weights: Tensor) -> list[Tensor]:
        parts = weights.split([term.weight.numel() for _, term in self.terms])
        return [part.view_as(term.weight) for part, (_, term) in zip(parts, self.terms, strict=True)]
