"""Each row's surprises: what its parts show beyond what the model expects of them at each level."""

from itertools import combinations

import torch
from torch import Tensor

from torchope.features.representation import DEGREE, MOST_TERMS, contrasts
from torchope.latent.uncertainty.scores import RowScores

PAIRED_PROXIES = 5


def surprises(slopes: RowScores) -> dict[str, Tensor]:
    """Posterior means, each [n, terms]: of surprises, and of the products that are named after a test."""
    form, belief = slopes.network.plan.form, slopes.full
    codes = slopes.network.basis[:, 1 : 2 if form.continuous else 1 + DEGREE]
    nothing, proxies = belief[:, None][:, :0], _by_proxy(slopes)
    action, reward, next_state, observations = (
        torch.cat([nothing, *factors], 1)[:, :MOST_TERMS]
        for factors in (*(_factors(slopes, part) for part in ("action", "reward", "next_state")), proxies)
    )
    outcomes = torch.cat([reward, next_state], 1)[:, :MOST_TERMS]
    weights = belief * torch.stack([torch.ones_like(codes[:, 0]), codes[:, 0]])[:, :, None]

    def joint(left: Tensor, right: Tensor) -> Tensor:
        """In the same way at every level, and in a way that grows with it."""
        return torch.einsum("ckn,kan,kbn->ncab", weights, left, right).flatten(1)

    if slopes.pairs is None:
        level = (belief - slopes.chances).T @ codes
    else:
        pairs = slopes.pairs.float()
        level = (pairs - slopes.chances * pairs.sum(2, keepdim=True)).sum(1) @ codes
    shared = [joint(one, other) for one, other in combinations(proxies[:PAIRED_PROXIES], 2)]
    return {
        "level": level,
        "readings": (belief[:, None] * observations).sum(0).T,
        "outcomes": (belief[:, None] * outcomes).sum(0).T,
        "seen": slopes.alone.T @ codes,
        "numbers": _numbers(slopes),
        "proxies_share_errors": torch.cat([level[:, :0], *shared], 1),
        "proxies_sway": joint(observations, action),
        "reward_follows_move": joint(reward, next_state),
        "levels": joint(observations, outcomes),
    }


def _factors(slopes: RowScores, part: str) -> list[Tensor]:
    """The gradient in a factor's logits, or in its location, is its surprise."""
    if part not in slopes.rows.layout:
        return []
    sizes, measurements = slopes.rows.layout[part]
    *logits, locations, _ = slopes.by_level[part].split([*sizes, measurements, measurements], 1)
    if part == "action" and slopes.rows.menu is not None:
        return [logits[0][:, :DEGREE]]
    return [contrasts(own.shape[1]).to(own).T @ own for own in logits] + list(
        locations.clamp(-8, 8).split(1, 1)
    )[:measurements]


def _by_proxy(slopes: RowScores) -> list[Tensor]:
    plan = slopes.network.plan
    factors = list(zip(plan.owners, _factors(slopes, "proxy"), strict=True))
    return [
        torch.cat([own for owner, own in factors if owner == place], 1) for place in range(len(plan.proxies))
    ]


def _numbers(slopes: RowScores) -> Tensor:
    """The proxies' readings, in the terms of their surprises."""
    rows, plan = slopes.rows, slopes.network.plan
    sizes, measurements = rows.layout.get("proxy", ((), 0))
    choices = [rows["proxy.choices"][index].long() for index in range(len(sizes))]
    factors = [
        contrasts(size).to(slopes.full)[own] * (own[:, None] >= 0)
        for size, own in zip(sizes, choices, strict=True)
    ]
    factors += [rows["proxy.values"][index, :, None].nan_to_num() for index in range(measurements)]
    ordered = sorted(zip(plan.owners, factors, strict=True), key=lambda pair: pair[0])
    return torch.cat([slopes.full.T[:, :0], *(own for _, own in ordered)], 1)[:, :MOST_TERMS]
