"""Cross-fitted predictions from an embedding: lines, and a network as far as held-out rows prefer it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from torchope.base.errors import TorchopeError
from torchope.base.runtime import Network, Runtime, seeded
from torchope.features.directions import Components, CrossFitting, evidence
from torchope.features.encoding import soften, standardised
from torchope.features.pictures import as_pictures
from torchope.training.embedding.module import EncoderModule, outputs, teach
from torchope.training.embedding.networks import WIDTH, PictureNetwork, dense_network
from torchope.training.networks import own_network

PAIRED = 2  # networks are dear, so each one leaves out so many folds
REVIEWED = 8  # a network is reviewed on the last of so many parts of its rows
LEADING = 32  # components, which a dense network reads
PROMISING = 2.0  # standard errors of gain by the first network, from which the rest are trained

Maker = Callable[[], tuple[nn.Module, int]]  # of a fresh network, with its number of outputs


@dataclass(frozen=True, eq=False)
class Encoder:
    """Its predictions are at every point and without each fold, [m, folds, targets]."""

    values: Tensor  # [m, p], as logged
    components: Components
    crossing: CrossFitting
    seed: int
    runtime: Runtime

    @classmethod
    def of(cls, values: Tensor, crossing: CrossFitting, seed: int, runtime: Runtime) -> "Encoder":
        components = Components.of(soften(standardised(values).float()), crossing.at, seed)
        return cls(values.float(), components, crossing, seed, runtime)

    @cached_property
    def pictures(self) -> Tensor | None:
        return as_pictures(self.values, self.components.points)

    def linear(self, targets: Tensor) -> Tensor:
        return self.components.foretold(targets, self.crossing.folds)

    def foretold(self, targets: Tensor, own: Network | None, name: str) -> tuple[Tensor, str]:
        """Also by what, in words."""
        if own is not None:
            return self._by_the_users(own, targets, name), "Your network"
        lines, crossing = self.linear(targets), self.crossing
        make, inputs, words = self._usual_network()
        networks = self._trained(make, inputs, targets, name)
        missed, first = targets - crossing.held_out(lines)[crossing.at], next(networks)
        gains = (missed * (first - crossing.held_out(lines))[crossing.at]).sum(1)
        rows = crossing.folds.of_row < PAIRED
        if evidence(gains[rows], crossing.cluster[rows]) < PROMISING:
            return lines, "A linear encoder"
        change = self._by_fold([first, *networks]) - lines
        at_rows = crossing.held_out(change)[crossing.at]
        return lines + change * ((missed * at_rows).sum() / at_rows.square().sum()).clamp(0, 1), words

    def _usual_network(self) -> tuple[Maker, Tensor, str]:
        if (pictures := self.pictures) is None:
            leading = soften(self.components.leading(LEADING))
            return lambda: (dense_network(leading.shape[1]), WIDTH), leading, "A network"
        colours, height, width = pictures.shape[1:]
        return (
            lambda: (PictureNetwork(colours, height, width), PictureNetwork.outputs),
            soften((pictures - pictures.mean()) / pictures.std()),
            f"A network for pictures of {height} × {width}",
        )

    def _by_the_users(self, own: Network, targets: Tensor, name: str) -> Tensor:
        """One with nothing to train gives an embedding in its turn."""

        def make() -> tuple[nn.Module, int]:
            return own_network(own, "embedding", self.values)

        with seeded(self.seed, self.values.device):
            network, _ = make()
        if any(weight.requires_grad for weight in network.parameters()):
            return self._by_fold(list(self._trained(make, self.values, targets, name)))
        fixed = outputs(network, self.values).double()
        if not fixed.isfinite().all():
            raise TorchopeError("The network for embedding returned numbers that are not finite. Mend it.")
        return self.of(fixed, self.crossing, self.seed, self.runtime).linear(targets)

    def _trained(self, make: Maker, inputs: Tensor, targets: Tensor, name: str) -> Iterator[Tensor]:
        """Without each pair of folds in turn, the predictions at every point."""
        folds = self.crossing.folds
        for pair in range(math.ceil(folds.count / PAIRED)):
            with seeded(self.seed, inputs.device):
                trunk, width = make()
                network = nn.Sequential(trunk, nn.Linear(width, targets.shape[1])).to(inputs)
            rest = (folds.of_row // PAIRED != pair).nonzero()[:, 0]
            split = rest.tensor_split([len(rest) * (REVIEWED - 1) // REVIEWED])
            module = EncoderModule(network, inputs, self.crossing.at, targets, split, self.seed)
            teach(module, self.runtime, f"{name} {pair + 1}")
            yield outputs(network, inputs).double()

    def _by_fold(self, pairs: list[Tensor]) -> Tensor:
        return torch.stack(pairs, 1).repeat_interleave(PAIRED, 1)[:, : self.crossing.folds.count]
