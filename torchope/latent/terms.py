"""A term of a head: linear in its weights, which have a normal prior."""

import torch
from torch import Tensor, nn

Inputs = dict[str, Tensor]


def flat(parts: list[Tensor]) -> Tensor:
    return torch.cat([part.flatten() for part in parts])


class Term(nn.Module):
    gain: Tensor

    def __init__(self, source: str, size: int, spread: Tensor) -> None:
        """`spread`, [B, width] or that for each input, is each weight's prior standard deviation, or 0."""
        super().__init__()
        self.source, spread = source, torch.atleast_2d(spread.flatten(-2))
        self.weight = nn.Parameter(torch.zeros(size, spread.shape[1]))
        self.register_buffer("gain", spread.clamp(max=1), persistent=False)
        self.precision = (spread.clamp(min=1) ** -2).expand(size, -1)

    def forward(self, inputs: Inputs, weight: Tensor) -> Tensor:
        """[n or 1, B · width]"""
        weight = weight * self.gain
        if self.source not in inputs:
            return weight
        given = inputs[self.source]
        return given @ weight if given.is_floating_point() else weight.index_select(0, given)

    def transposed(self, inputs: Inputs, values: Tensor) -> Tensor:
        """The adjoint of `forward` in its weights, without the gain."""
        if self.source not in inputs:
            return values.sum(0, keepdim=True)
        given = inputs[self.source]
        if given.is_floating_point():
            return given.T @ values
        return values.new_zeros(self.weight.shape).scatter_add_(0, given[:, None].expand_as(values), values)
