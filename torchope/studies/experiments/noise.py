"""Error planted in the posterior φ, and the paper's measure of it.

Each distinct Z gets one Gaussian vector, added to the log-odds of its φ. The average standard deviation (ASD)
is that of the resulting probabilities over such vectors, averaged over the levels and over the logged Z.
"""

import torch
from torch import Tensor

from torchope.features.grouping import group

DRAWS = 50


def noisy_posterior(blind: Tensor, observed: list[Tensor], scale: float, seed: int) -> tuple[Tensor, float]:
    """φ with noise of standard deviation `scale`, and its ASD. `observed` holds the columns of Z."""
    index, first = group(*observed)
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(DRAWS + 1, *blind[first].shape, generator=generator, dtype=blind.dtype)
    drawn = torch.nn.functional.logsigmoid(blind[first].logit() + scale * noise).softmax(2)
    return drawn[0, index], float(drawn[1:].std(0).mean(1)[index].mean())
