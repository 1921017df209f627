"""Networks that users bring in place of ours."""

import copy

import torch
from torch import Tensor, nn

from torchope.base.errors import TorchopeError, memory_advice
from torchope.base.runtime import Network


def own_network(network: Network, role: str, points: Tensor) -> tuple[nn.Module, int]:
    """A fresh module for `points`, [m, k], and how many outputs it has. Trying it settles lazy layers."""
    sample = points[:2].repeat(2, 1)
    try:
        module = copy.deepcopy(network) if isinstance(network, nn.Module) else network(points.shape[1])
        with torch.no_grad():
            shape = module.to(sample).eval()(sample).shape
    except Exception as error:
        if memory_advice(error):
            raise
        raise TorchopeError(
            f"The network for {role} cannot read states of shape [n, {points.shape[1]}]: {error}. Give an "
            "nn.Module that can, or a function that makes one from the number of inputs."
        ) from error
    wide = role in ("encoder", "embedding")
    if shape[:1] != (len(sample),) or not (len(shape) == 2 if wide else shape[1:] in ((), (1,))):
        raise TorchopeError(
            f"The network for {role} must return {'[n, width]' if wide else '[n] or [n, 1]'}, and for "
            f"{len(sample)} states it returned {list(shape)}."
        )
    return module, shape[1:].numel()
