"""All of the network's heads as one linear map, from a flat vector of weights to each row's P outputs."""

from functools import cached_property

import torch
from torch import Tensor

from torchope.features.grouping import group, total
from torchope.latent.network import LatentNetwork
from torchope.latent.terms import Inputs, Term, flat


class Heads:
    """On the rows that have these inputs."""

    def __init__(self, network: LatentNetwork, inputs: Inputs) -> None:
        self.network, self.terms = network, network.every_term
        self.precision, self.widths = network.precision, network.widths
        self.inputs = {name: given for name, given in inputs.items() if name in network.sources | {"action"}}
        self.measured = {name for name, given in self.inputs.items() if given.is_floating_point()}

    def take(self, rows: Tensor | slice) -> "Heads":
        return Heads(self.network, {name: given[rows] for name, given in self.inputs.items()})

    def in_pieces(self, size: int) -> tuple[Tensor, ...]:
        """Rows of one cell reach few of the weights, so they are kept together."""
        return self.inputs.get("cell", self.inputs["action"]).argsort(stable=True).split(size)

    @cached_property
    def groups(self) -> tuple[Tensor, Inputs]:
        """Rows with the same categories share most outputs: each row's group, and the groups' inputs."""
        categories = {name: given for name, given in self.inputs.items() if name not in self.measured}
        index, first = group(*categories.values())
        return index, {name: given[first] for name, given in categories.items()}

    def apply(self, weights: Tensor) -> Tensor:
        """[n, P]"""
        index, shared = self.groups
        outputs = weights.new_zeros(len(shared["action"]), sum(self.widths.values()))
        for inputs in (shared, self.inputs):
            outputs = outputs if inputs is shared else outputs.index_select(0, index)
            by_head = self.by_head(outputs)
            for head, term, weight in self.network.by_term(weights):
                if (term.source in self.measured) != (inputs is shared):
                    by_head[head] += Term.forward(term, inputs, weight)
        return outputs

    def collect(self, values: Tensor, power: int = 1) -> Tensor:
        """The adjoint of `apply`, with the map's entries raised to a power."""
        index, shared = self.groups
        by_row, by_group = self.by_head(values), self.by_head(total(values, index, len(shared["action"])))
        measured = {name: self.inputs[name] ** power for name in self.measured}
        sums = [
            term.transposed(measured, by_row[head])
            if term.source in measured
            else term.transposed(shared, by_group[head])
            for head, term in self.terms
        ]
        return flat([term.gain**power * part for (_, term), part in zip(self.terms, sums, strict=True)])

    def by_row(self, values: Tensor, most: float = torch.inf) -> Tensor:
        """`collect` of each row alone, [n, weights], for the smallest terms, up to `most` weights in all."""
        by_head, blocks = self.by_head(values), [values[:, :0]]
        sizes = [term.weight.numel() for _, term in self.terms]
        for (head, term), size in zip(self.terms, sizes, strict=True):
            if sum(other for other in sizes if other <= size) > most:
                continue
            given = self.inputs.get(term.source, values.new_ones(len(values), 1))
            if not given.is_floating_point():
                given = torch.nn.functional.one_hot(given, len(term.weight))
            blocks.append((given[:, :, None] * term.gain * by_head[head][:, None]).flatten(1))
        return torch.cat(blocks, 1)

    def by_head(self, values: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.widths, values.split(list(self.widths.values()), 1), strict=True))
