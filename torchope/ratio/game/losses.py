"""The paper's smooth game for d, in the manner of DeepGMM (Bennett, Kallus and Schnabel 2019).

A row's moment is m = ρ · scaled + plain, linear in d and in the critic (h, c). The critic maximises
E[m] − E[m̃²] / 4, where m̃ is the moment at some fixed d̃, and d minimises E[m].

The paper takes the present d for d̃. The game's value is then the moments' squares over their variances,
which is at most k / n for a d that rests on k of n rows. So a d that misses the moments gains by collapsing.
With d̃ = 1 the value is a fixed norm of moments that are linear in d, and a collapse only adds to it.
"""

import torch
from torch import Tensor

from torchope.ratio.moment import Flow, Function


def game_losses(
    flow: Flow,
    ratio: Function,
    critic: Function,
    multiplier: Tensor,
    moment: str,
    *,
    steady: bool = False,
    penalty: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """The losses of d and of the critic for each entry of the flow. Each reaches only its player.

    If the game is `steady`, d̃ is 1. The `penalty` is on half the mean square of the weights d ρ.
    """
    rows, states = len(flow), torch.cat([flow.state, flow.next_state, flow.starts])
    h, d = critic(states), ratio(flow.state if moment == "flow" else states)
    parts, fixed = _flow_moment if moment == "flow" else _stationary_moment, d.detach()
    scaled, plain = parts(flow, d, h.detach(), multiplier.detach())
    ratio_loss = flow.ratio * scaled + plain + penalty / 2 * flow.ratio_square * d[:rows].square()
    scaled, plain = parts(flow, fixed, h, multiplier)
    mean = flow.ratio * scaled + plain
    if steady:
        scaled, plain = parts(flow, torch.ones_like(fixed), h, multiplier)
    square = flow.ratio_square * scaled**2 + plain * (2 * flow.ratio * scaled + plain)
    return ratio_loss, square / 4 - mean


def _flow_moment(flow: Flow, d: Tensor, h: Tensor, multiplier: Tensor) -> tuple[Tensor, Tensor]:
    here, there, start = h.split([len(flow), len(flow), len(flow.starts)])
    onward = torch.lerp(flow.start_shares.to(start) @ start, there, flow.carry)
    return d * (onward - here + multiplier), -multiplier


def _stationary_moment(flow: Flow, d: Tensor, h: Tensor, multiplier: Tensor) -> tuple[Tensor, Tensor]:
    sizes = [len(flow), len(flow), len(flow.starts)]
    here, (_, there, start), shares = d[: len(flow)], h.split(sizes), flow.start_shares.to(h)
    _, arrival, restart = (d * h).split(sizes)
    scaled = here * torch.lerp(shares @ start, there, flow.carry)
    return scaled, multiplier * (here - 1) - torch.lerp(shares @ restart, arrival, flow.alive)
