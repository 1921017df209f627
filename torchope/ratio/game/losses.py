"""The paper's smooth game for d, in the manner of DeepGMM.

A row's moment is m = ρ · scaled + plain, linear in d and in the critic (h, c). The critic maximises
E[m] − E[m̃²] / 4, where m̃ is the moment with d held fixed, and d minimises E[m].
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchope.features.grouping import total
from torchope.features.kernels import Features, GaussianFeatures
from torchope.ratio.moment import Flow

Function = Callable[[Tensor], Tensor]


def game_losses(
    flow: Flow, ratio: Function, critic: Function, multiplier: Tensor, moment: str
) -> tuple[Tensor, Tensor]:
    """The losses of d and of the critic for each entry of the flow. Each reaches only its own player."""
    rows, states = len(flow), torch.cat([flow.state, flow.next_state, flow.starts])
    h = critic(states)
    d = ratio(flow.state if moment == "flow" else states)
    if moment == "flow":
        here, there, start = h.split([rows, rows, len(flow.starts)])
        gain = torch.lerp(flow.start_shares.to(start) @ start, there, flow.carry) - here + multiplier
        own, scaled, plain = (
            d * flow.ratio * gain.detach() - multiplier.detach(),
            d.detach() * gain,
            -multiplier,
        )
    else:
        scaled, plain = _stationary_moment(flow, d, h.detach(), multiplier.detach())
        own = flow.ratio * scaled + plain
        scaled, plain = _stationary_moment(flow, d.detach(), h, multiplier)
    weighted = flow.ratio * scaled
    square = flow.ratio_square * scaled**2 + plain * (2 * weighted + plain)
    return own, square / 4 - weighted - plain


def _stationary_moment(flow: Flow, d: Tensor, h: Tensor, multiplier: Tensor) -> tuple[Tensor, Tensor]:
    sizes = [len(flow), len(flow), len(flow.starts)]
    (here, _, _), (_, there, start), (_, arrival, restart) = (
        d.split(sizes),
        h.split(sizes),
        (d * h).split(sizes),
    )
    scaled = here * torch.lerp(flow.start_shares.to(start) @ start, there, flow.carry)
    return scaled, multiplier * (here - 1) - torch.lerp(
        flow.start_shares.to(restart) @ restart, arrival, flow.alive
    )


def violation(flow: Flow, ratio: Function, features: Features, moment: str) -> tuple[float, int]:
    """The squared moments of the kernel's critics over their variances, and the number of critics.

    The mean over the critics is returned. It is about 1 for the true d, on rows that d was not fitted to.
    """
    here = flow.count * flow.ratio * ratio(flow.state)
    arriving, restarting = here * flow.carry, here * (1 - flow.carry)
    ended = flow.count * (1 - flow.alive)
    if moment == "flow":
        leaving, left = here, flow.state
    else:
        leaving, left = flow.count * flow.alive * ratio(flow.next_state), flow.next_state
    if isinstance(features, GaussianFeatures):
        starts, shares = features(flow.starts), flow.start_shares
        moments = arriving[:, None] * features(flow.next_state) - leaving[:, None] * features(left)
        moments += restarting[:, None] * (shares @ starts)
        share = restarting.sum().expand(len(starts))
        if moment != "flow":
            moments -= ended[:, None] * (shares * ratio(flow.starts) @ starts)
            share = share - ended.sum() * ratio(flow.starts)
        # The starts are a sample too. A table follows their noise, but a smooth d does not and should not.
        of_starts = starts * share[:, None]
        of_starts = shares[:, None] * (of_starts - shares @ of_starts) / flow.share**0.5
        variances, directions = torch.linalg.eigh(moments.T @ moments + of_starts.T @ of_starts)
        sums = moments.sum(0) @ directions
    else:
        size = features.width
        start = flow.start(size).to(here)
        sums = total(arriving, flow.next_state, size) - total(leaving, left, size) + restarting.sum() * start
        if moment != "flow":
            sums -= ended.sum() * start * ratio(torch.arange(size, device=start.device))
        same = (left == flow.next_state).to(here)
        variances = total((arriving - same * leaving) ** 2, flow.next_state, size)
        variances += total((1 - same) * leaving**2, left, size) + restarting.square().sum() * start**2
        # Some of the trajectories have only some of the starts.
        variances += restarting.sum() ** 2 * start * (1 / flow.share - 1) * flow.start_shares.square().sum()
    # One imagined row keeps a critic that hardly any row reaches from counting.
    critics = float((variances / (variances + 1)).sum())
    return float((sums.square() / (variances + 1)).sum()) / max(critics, 1), max(round(critics), 1)
