"""The paper's smooth game for d, in the manner of DeepGMM (Bennett, Kallus and Schnabel 2019).

A row's moment is m = ρ · scaled + plain, linear in d and in the critic (h, c). The critic maximises
E[m] − E[m̃²] / 4, where m̃ is the moment with d held fixed, and d minimises E[m].
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchope.features.representation import Representation
from torchope.ratio.kernel.classes import ratio_class
from torchope.ratio.moment import Flow, Traffic

Function = Callable[[Tensor], Tensor]


def game_losses(
    flow: Flow, ratio: Function, critic: Function, multiplier: Tensor, moment: str
) -> tuple[Tensor, Tensor]:
    """The losses of d and of the critic for each entry of the flow. Each reaches only its player."""
    rows, states = len(flow), torch.cat([flow.state, flow.next_state, flow.starts])
    h = critic(states)
    d = ratio(flow.state if moment == "flow" else states)
    if moment == "flow":
        here, there, start = h.split([rows, rows, len(flow.starts)])
        gain = torch.lerp(flow.start_shares.to(start) @ start, there, flow.carry) - here + multiplier
        ratio_loss = d * flow.ratio * gain.detach() - multiplier.detach()
        scaled, plain = d.detach() * gain, -multiplier
    else:
        scaled, plain = _stationary_moment(flow, d, h.detach(), multiplier.detach())
        ratio_loss = flow.ratio * scaled + plain
        scaled, plain = _stationary_moment(flow, d.detach(), h, multiplier)
    weighted = flow.ratio * scaled
    square = flow.ratio_square * scaled**2 + plain * (2 * weighted + plain)
    return ratio_loss, square / 4 - weighted - plain


def _stationary_moment(flow: Flow, d: Tensor, h: Tensor, multiplier: Tensor) -> tuple[Tensor, Tensor]:
    sizes = [len(flow), len(flow), len(flow.starts)]
    here, (_, there, start), shares = d[: len(flow)], h.split(sizes), flow.start_shares.to(h)
    _, arrival, restart = (d * h).split(sizes)
    scaled = here * torch.lerp(shares @ start, there, flow.carry)
    return scaled, multiplier * (here - 1) - torch.lerp(shares @ restart, arrival, flow.alive)


def violation(flow: Flow, ratio: Function, features: Representation, moment: str) -> tuple[float, int]:
    """The squared moments of the kernel's critics over their variances, and the number of critics.

    The mean over the critics is returned. It is about 1 for the true d, on rows that d was not fitted to.
    """
    sums, variances = ratio_class(features).moments(flow, Traffic.of(flow, ratio, moment))
    # One imagined row keeps a critic that hardly any row reaches from counting.
    critics = float((variances / (variances + 1)).sum())
    return float((sums.square() / (variances + 1)).sum()) / max(critics, 1), max(round(critics), 1)
