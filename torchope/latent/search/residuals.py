"""Each row's generalised residuals: the scores of its emissions' logits and locations, at each level."""

from itertools import chain, combinations

import torch
from torch import Tensor

from torchope.features.representation import MOST_TERMS, contrasts
from torchope.latent.uncertainty.scores import RowScores

PAIRED_PROXIES = 5


def residuals(scores: RowScores) -> dict[str, Tensor]:
    """Posterior means, each [n, terms]: of residuals, and of the products that are named after a test."""
    belief, codes = scores.full, scores.network.codes

    def joined(factors: list[Tensor]) -> Tensor:
        return torch.cat([belief[:, None][:, :0], *factors], 1)[:, :MOST_TERMS]

    by_proxy = scores.network.plan.by_proxy(_factors(scores, "proxy"))
    each = [torch.cat(factors, 1) for factors in by_proxy]
    action = joined([scores.rows.menu.leading(scores.by_level["action"])])
    reward, next_state = joined(_factors(scores, "reward")), joined(_factors(scores, "next_state"))
    proxies, outcomes = joined(each), joined([reward, next_state])
    weights = belief * torch.stack([torch.ones_like(codes[:, 0]), codes[:, 0]])[:, :, None]

    def product(left: Tensor, right: Tensor) -> Tensor:
        """In the same way at every level, and in a way that grows with it."""
        return torch.einsum("ckn,kan,kbn->ncab", weights, left, right).flatten(1)

    shared = [product(one, other) for one, other in combinations(each[:PAIRED_PROXIES], 2)]
    return {
        "level": scores.level_residual @ codes,
        "proxies": (belief[:, None] * proxies).sum(0).T,
        "action": (belief[:, None] * action).sum(0).T,
        "outcomes": (belief[:, None] * outcomes).sum(0).T,
        "seen": scores.alone.T @ codes,
        "numbers": _numbers(scores),
        "proxies_share_errors": torch.cat([belief.T[:, :0], *shared], 1),
        "proxies_sway": product(proxies, action),
        "reward_follows_move": product(reward, next_state),
        "levels": product(proxies, outcomes),
    }


def _factors(scores: RowScores, part: str) -> list[Tensor]:
    if part not in scores.rows.layout:
        return []
    sizes, measurements = scores.rows.layout[part]
    *logits, locations, _ = scores.by_level[part].split([*sizes, measurements, measurements], 1)
    choices = [contrasts(slopes.shape[1]).to(slopes).T @ slopes for slopes in logits]
    return choices + [slopes[:, None] for slopes in locations.clamp(-8, 8).unbind(1)]


def _numbers(scores: RowScores) -> Tensor:
    """The proxies' values, in the terms of their residuals."""
    rows, (sizes, measurements) = scores.rows, scores.rows.shape("proxy")
    factors = []
    for index, size in enumerate(sizes):
        choice = rows["proxy.choices"][index].long()
        factors.append(contrasts(size).to(scores.full)[choice] * (choice[:, None] >= 0))
    factors += [rows["proxy.values"][index, :, None].nan_to_num() for index in range(measurements)]
    ordered = chain(*scores.network.plan.by_proxy(factors))
    return torch.cat([scores.full.T[:, :0], *ordered], 1)[:, :MOST_TERMS]
