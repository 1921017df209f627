"""The negative control: the proxy that is held not to sway the action.

If every proxy may sway it, the confounder's sway is known only by the shape of its levels, and that of a
graded one not at all: a shift of U between the actions can be traded for the actions' effects. Proxies are
taken to push the way that the confounder does, so the one that pushes least is the one that does not push.
"""

import torch
from torch import Tensor

from torchope.latent.learned import Learned

SAMPLE = 30_000


def negative_control(model: Learned, sample: Tensor) -> int:
    """`model` has no sway."""
    plan = model.network.plan
    emissions, belief = model.explained(sample[:SAMPLE])
    factors = torch.zeros(len(plan.proxies) + 1, *belief.shape).to(belief)
    places = torch.tensor([*plan.owners, len(plan.proxies)], device=belief.device)
    factors.index_add_(0, places, torch.stack([*emissions["proxy"], *emissions["action"]]))
    sums = belief.new_zeros(2, len(factors))
    for level, weights in enumerate(belief):
        # What a factor says for each other level is its residual, in the direction of the confounder.
        residual = factors - factors[:, level, None]
        residual -= (residual @ weights / weights.sum().clamp_min(1e-9))[..., None]
        sums += torch.stack([residual * residual[-1], residual**2]) @ weights @ belief.mean(1)
    pushes, information = sums[:, :-1]
    return int((pushes / information).where(information > 0.05 * information.max(), torch.inf).argmin())
