"""Dependence that a fitted model leaves unexplained.

With the levels known, each part of a row has a surprise that nothing before it predicts. So the posterior
mean of a product of two surprises, or of a surprise and something earlier, is zero. It is also the score of
the missing term that would join the two.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.features.encoding import standardised
from torchope.features.kernels import Features
from torchope.features.transitions import Transitions
from torchope.latent.columns.summaries import (
    DEGREE,
    MOST_TERMS,
    contrasts,
    outer,
    predicted,
    state_terms,
    with_state,
)
from torchope.latent.hotelling import hotelling
from torchope.latent.learned import Learned
from torchope.latent.uncertainty.slopes import Slopes

LEVEL = 0.01  # of all the tests together
NEGLIGIBLE = 3e-4  # log likelihood a row, which is a correlation of 0.025
MOST_ROWS, MOST_VALUES = 50_000, 40_000_000
MOST_SCORES = 300


@dataclass(frozen=True)
class Sign:
    """A test that failed. Those named after a link ask for it."""

    name: str
    gain: float  # log likelihood a row


def signs(model: Learned, features: Features, sample: Tensor) -> list[Sign]:
    """On the transitions in `sample`, strongest first."""
    network = model.network
    sample = sample[: min(MOST_ROWS, MOST_VALUES // network.outputs)]
    rows, data = model.rows.take(sample), model.data.take(sample)
    slopes = Slopes(network, rows)
    blocks = {name: own for name, own in _blocks(slopes, data, features).items() if own.shape[1]}
    if not blocks:
        return []
    stretch = model.data.stretches[sample].unique_consecutive(return_inverse=True)[1]
    verdicts = hotelling(list(blocks.values()), slopes.heads.by_row(slopes.scores, MOST_SCORES), stretch)
    found = [
        Sign(name, verdict.gain)
        for name, verdict in zip(blocks, verdicts, strict=True)
        if verdict.chance < LEVEL / len(blocks) and verdict.gain > NEGLIGIBLE
    ]
    return sorted(found, key=lambda sign: -sign.gain)


def _blocks(slopes: Slopes, data: Transitions, features: Features) -> dict[str, Tensor]:
    rows, form, belief = slopes.rows, slopes.network.plan.form, slopes.full
    codes = slopes.network.basis[:, 1 : 2 if form.continuous else 1 + DEGREE]
    own = {part: _surprises(slopes, part) for part in ("action", "reward", "onward")}
    proxies = _by_proxy(slopes)
    nothing = belief.new_zeros(len(belief), 0, len(rows))
    readings = torch.cat([nothing, *proxies], 1)[:, :MOST_TERMS]
    outcomes = torch.cat([own["reward"], own["onward"]], 1)[:, :MOST_TERMS]

    def mean(surprises: Tensor) -> Tensor:
        return (belief[:, None] * surprises).sum(0).T

    def joint(left: Tensor, right: Tensor) -> Tensor:
        """In the same way at every level, and in a way that grows with it."""
        weights = belief * torch.stack([torch.ones_like(codes[:, 0]), codes[:, 0]])[:, :, None]
        return torch.einsum("ckn,kan,kbn->ncab", weights, left, right).flatten(1)

    if slopes.pairs is None:
        level = (belief - slopes.chances).T @ codes
    else:
        pairs = slopes.pairs.float()
        level = (pairs - slopes.chances * pairs.sum(2, keepdim=True)).sum(1) @ codes
    linked = (rows["entry"] >= 0)[:, None]

    def earlier(values: Tensor, running: bool = False) -> Tensor:
        """On the row before, and on all those before, beyond what this row's state tells."""
        values = standardised(values)
        past = [values.roll(1, 0), *([_running_mean(values, rows["entry"] < 0)] if running else [])]
        return _beyond_state(torch.cat(past, 1) * linked, data, features) * linked

    seen, acted = (
        earlier(slopes.alone.T @ codes, True),
        earlier(contrasts(data.actions).to(belief)[data.action]),
    )
    states = state_terms(data, features)
    blocks = {
        "follows_state": with_state(level, data, features),
        "proxies_read_state": with_state(mean(readings), data, features),
        "proxies_share_errors": torch.cat(
            [
                level[:, :0],
                *(joint(one, other) for at, one in enumerate(proxies[:5]) for other in proxies[:at]),
            ],
            1,
        ),
        "proxies_sway": joint(readings, own["action"]),
        "reward_follows_move": joint(own["reward"], own["onward"][:, :MOST_TERMS]),
        "follows_action": outer(level, acted),
    }
    blocks = {
        name: block
        for name, block in blocks.items()
        if name not in form and slopes.network.plan.can_tell(name)
    }
    history = torch.cat(
        [
            acted,
            earlier(torch.cat([data.reward[:, None].float().clamp(*_bulk(data.reward)), states[:, :4]], 1)),
        ],
        1,
    )
    return blocks | {
        "levels": joint(readings, outcomes),
        "lasts": outer(level, seen),
        "errors_last": torch.cat(
            [
                mean(readings).repeat(1, 2) * earlier(_numbers(slopes), True),
                outer(mean(readings), seen[:, :: codes.shape[1]]),
            ],
            1,
        ),
        "history": outer(mean(outcomes), history),
    }


def _surprises(slopes: Slopes, part: str) -> Tensor:
    """[K, terms, n]"""
    return torch.cat([slopes.full[:, None][:, :0], *_factors(slopes, part)], 1)


def _factors(slopes: Slopes, part: str) -> list[Tensor]:
    """The gradient in a factor's logits, or in its location, is its surprise."""
    if part not in slopes.rows.layout:
        return []
    sizes, measurements = slopes.rows.layout[part]
    *logits, locations, _ = slopes.by_level[part].split([*sizes, measurements, measurements], 1)
    return [contrasts(own.shape[1]).to(own).T @ own for own in logits] + list(
        locations.clamp(-8, 8).split(1, 1)
    )[:measurements]


def _by_proxy(slopes: Slopes) -> list[Tensor]:
    plan = slopes.network.plan
    factors = list(zip(plan.owners, _factors(slopes, "proxy"), strict=True))
    return [
        torch.cat([own for owner, own in factors if owner == place], 1) for place in range(len(plan.proxies))
    ]


def _numbers(slopes: Slopes) -> Tensor:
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


def _beyond_state(values: Tensor, data: Transitions, features: Features) -> Tensor:
    return values - predicted(values, data, features)


def _running_mean(values: Tensor, opening: Tensor) -> Tensor:
    """Over the rows since the last opening, without this one."""
    rows = torch.arange(len(values), device=values.device)
    first = (rows * opening).cummax(0).values
    sums = values.double().cumsum(0) - values
    return ((sums - sums[first]) / (rows - first + 2)[:, None]).float()


def _bulk(values: Tensor) -> tuple[float, float]:
    centre, reach = float(values.mean()), 4 * float(values.std())
    return centre - reach, centre + reach
