"""The ratio d without training: the saddle point of the paper's game over kernel classes."""

from torch import Tensor

from torchope.features.representation import Representation
from torchope.ratio.kernel.classes import ratio_class
from torchope.ratio.moment import Flow, normalised


def kernel_ratio(flow: Flow, features: Representation, moment: str) -> Tensor:
    """d at every state: non-negative, and scaled to meet the moment's normalisation."""
    return normalised(ratio_class(features).solve(flow, moment).clamp_min(0), flow, moment)
