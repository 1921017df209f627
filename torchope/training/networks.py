"""Networks that users bring in place of ours."""

import copy

import torch
from torch import Tensor, nn

from torchope.base.errors import TorchopeError, memory_advice
from torchope.base.runtime import Network

# What each role's network reads, and what it must return.
_ONE = "[n, {}]", "[n] or [n, 1]"
_WIDE = "[n, {}]", "[n, width]"
_SHAPES = dict.fromkeys(("encoder", "embedding", "values"), _WIDE) | {
    "history": ("[n, steps, {}]", "[n, steps, width]")
}


def own_network(network: Network, role: str, points: Tensor) -> tuple[nn.Module, int]:
    """A fresh module for `points`, [m, k], and how many outputs it has. Trying it settles lazy layers."""
    read, wanted = _SHAPES.get(role, _ONE)
    sample = points[:2].repeat(2, 1)
    sample = sample[:, None].repeat(1, 3, 1) if role == "history" else sample
    try:
        module = copy.deepcopy(network) if isinstance(network, nn.Module) else network(points.shape[1])
        with torch.no_grad():
            found = module.to(sample).eval()(sample)
            shape = (found[0] if role == "history" and isinstance(found, tuple) else found).shape
    except Exception as error:
        if memory_advice(error):
            raise
        raise TorchopeError(
            f"The network for {role} cannot read states of shape {read.format(points.shape[1])}: {error}. "
            "Give an nn.Module that can, or a function that makes one from the number of inputs."
        ) from error
    rows = sample.shape[:-1]
    if not (shape[:-1] == rows if role in _SHAPES else shape in (rows, (*rows, 1))):
        raise TorchopeError(
            f"The network for {role} must return {wanted}, and for {len(sample)} states it returned "
            f"{list(shape)}."
        )
    return module, shape[len(rows) :].numel()
