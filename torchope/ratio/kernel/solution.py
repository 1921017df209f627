"""The ratio d without training: the saddle point of the paper's game over kernel classes."""

import torch
from torch import Tensor

from torchope.features.kernels import DeltaFeatures, Features
from torchope.ratio.kernel.chain import chain_ratio
from torchope.ratio.kernel.gaussian import gaussian_ratio
from torchope.ratio.kernel.table import table_ratio
from torchope.ratio.moment import Flow


def kernel_ratio(flow: Flow, features: Features, moment: str) -> Tensor:
    """d at every state: non-negative, and scaled to meet the moment's normalisation."""
    if not isinstance(features, DeltaFeatures):
        ratio = gaussian_ratio(flow, features, moment)
    elif moment == "flow":
        ratio = chain_ratio(flow, features.width)
    else:
        ratio = table_ratio(flow.pooled(), features.width)
    ratio = ratio.clamp_min(0)
    mass = flow.count * flow.ratio if moment == "flow" else flow.count
    mean = mass @ ratio[flow.state] / flow.count.sum()
    # A target that takes no logged action leaves nothing to scale by, and the logs silent on d.
    return ratio / mean if mean > 0 else torch.ones_like(ratio)
