"""The ratio d without training: the saddle point of the paper's game over kernel classes."""

from torch import Tensor

from torchope.features.kernels import Features
from torchope.features.table import DeltaFeatures
from torchope.ratio.kernel.chain import chain_ratio
from torchope.ratio.kernel.gaussian import gaussian_ratio
from torchope.ratio.kernel.table import table_ratio
from torchope.ratio.moment import Flow, normalised


def kernel_ratio(flow: Flow, features: Features, moment: str) -> Tensor:
    """d at every state: non-negative, and scaled to meet the moment's normalisation."""
    if not isinstance(features, DeltaFeatures):
        ratio = gaussian_ratio(flow, features, moment)
    elif moment == "flow":
        ratio = chain_ratio(flow, features.width)
    else:
        ratio = table_ratio(flow.pooled(), features.width)
    return normalised(ratio.clamp_min(0), flow, moment)
