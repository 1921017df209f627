"""The proxy that is held not to sway the action.

If every proxy may sway it, a graded confounder's own sway is lost: a shift of U between the actions can be
traded for the actions' effects. Proxies are taken to push the way that the confounder does, so the one that
pushes least is the one that does not push.
"""

import torch
from torch import Tensor

from torchope.latent.learned import Learned
from torchope.latent.likelihood import infer, log_joint, log_views

SAMPLE = 30_000


@torch.no_grad()
def calmest(model: Learned, sample: Tensor) -> int:
    """`model` is graded, and has no sway."""
    rows, plan = model.rows.take(sample[:SAMPLE]), model.network.plan
    natural = model.network(rows)
    views = log_views(natural, rows)
    belief = infer(log_joint(views), natural.get("steps"))[0].float()
    # A factor's slope in u is its surprise, in the direction of the confounder.
    action, *factors = (torch.gradient(view, dim=0)[0] for view in (*views["action"], *views["proxy"]))
    slopes = torch.zeros(len(plan.proxies), *belief.shape).to(belief)
    slopes.index_add_(0, torch.tensor(plan.owners, device=belief.device), torch.stack(factors))
    information = (belief * slopes**2).sum((1, 2))
    pushes = (belief * slopes * action).sum((1, 2)) / information
    return int(pushes.where(information > 0.05 * information.max(), torch.inf).argmin())
