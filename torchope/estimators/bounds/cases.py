"""The logs as a few thousand weighted cases, each a row at one level of the confounder.

A case weighs q(u) π_e / π_b, times its row's weight. Equal rows are pooled, which loses nothing. If too many
remain they are thinned, and an unusual reward is the last to go.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchope.features.grouping import group, total
from torchope.features.transitions import Transitions
from torchope.latent.posterior import Posterior

MOST_POOLED, MOST_CASES = 200_000, 10_000
ENOUGH = 20.0  # rows' worth, to show a spread
MOST_REGIONS = 48
BANDS = 4  # into which a continuous confounder's nodes are grouped


@dataclass(frozen=True, eq=False)
class Cases:
    row: Tensor  # position among the transitions
    level: Tensor
    behaviour: Tensor  # π_b of the row's action at that level
    mass: Tensor
    noise: Tensor  # the variance of `mass` from one draw of the logs to the next
    thinning: Tensor  # and from one thinning to the next

    def take(self, index: Tensor) -> "Cases":
        return Cases(*(getattr(self, field.name)[index] for field in fields(self)))

    def scaled(self, factor: Tensor) -> "Cases":
        variances = {"noise": self.noise * factor**2, "thinning": self.thinning * factor**2}
        return replace(self, mass=self.mass * factor, **variances)

    def shares(self, index: Tensor, size: int) -> "Cases":
        """With a mass of 1 in each of some groups."""
        return self.scaled(1 / total(self.mass, index, size)[index])

    def worth(self, index: Tensor, size: int) -> Tensor:
        """How many evenly weighted rows each of some groups of cases is as good as."""
        variance = total(self.noise + self.thinning, index, size)
        return total(self.mass, index, size).square() / variance.clamp_min(1e-300)


@dataclass(frozen=True, eq=False)
class Regions:
    """The cases that are kept, and the regions on which a change in the values is solved for."""

    cases: Cases
    residual: Tensor  # [cases, 1 or a horizon's steps]
    count: int
    of_state: Callable[[Tensor], Tensor]


def cases_of(
    data: Transitions, posterior: Posterior, target: Tensor, seed: int, speaks_for_unlogged: bool = False
) -> Cases:
    """`target` is [m, K or 1, A]. A state's rows may speak for the actions that it never shows."""
    row, weight = _thinned(_interest(data.reward), MOST_POOLED // posterior.full.shape[1], seed)
    rows = data.take(row)
    behaviour = posterior.behaviour[rows.state, :, rows.action]
    ratio = (target[rows.state, :, rows.action] / behaviour).where(behaviour > 0, 0.0)
    ratio = ratio.clamp(max=max(10, len(data) ** 0.5 / 2))
    if speaks_for_unlogged:
        logged = torch.bincount(rows.state * data.actions + rows.action, minlength=len(target) * data.actions)
        ratio += (target * (logged.view(len(target), 1, -1) == 0)).sum(2)[rows.state]
    # A row with no like that shows a next state is taken to stay, which is exact at a horizon's last step.
    shown = rows.move_weight + rows.follow_up.stranded if rows.follow_up else 1
    ratio = ratio * (posterior.mass(data)[row] * shown)[:, None]
    behaviour = (
        behaviour if posterior.tilt is None or posterior.propensity is None else posterior.propensity[row]
    )
    # A dose has a density and no chance, so all of its outcomes are open to the adversary.
    behaviour = behaviour * (data.dose is None)
    mass = weight[:, None] * posterior.full[row] * ratio
    sums = torch.stack([mass, mass * ratio, mass * ratio * (weight[:, None] - 1)], 2)
    index, first = group(
        rows.state, rows.action, rows.next_state, rows.terminal, rows.reward, behaviour[:, 0]
    )
    row, behaviour, sums = row[first], behaviour[first], total(sums, index, len(first))
    place, level = (sums[..., 0] > 1e-12).nonzero().T
    return Cases(row[place], level, behaviour[place, level], *sums[place, level].T)


def thinned(
    data: Transitions, cases: Cases, seed: int, most: float, favour: Tensor | float = 1.0
) -> tuple[Cases, Tensor]:
    """And their places among `cases`. `favour` multiplies each one's chance of being kept."""
    size = cases.mass * _interest(data.reward)[cases.row] * favour
    kept, weight = _thinned(size, int(min(most, MOST_CASES)), seed)
    few = cases.take(kept)
    thinning = weight * (few.thinning + (weight - 1) * few.mass.square())
    return Cases(few.row, few.level, few.behaviour, weight * few.mass, weight * few.noise, thinning), kept


def centred(values: Tensor, weight: Tensor, index: Tensor) -> Tensor:
    size, weight = int(index.max()) + 1, weight[:, None]
    return values - (total(weight * values, index, size) / total(weight, index, size))[index]


def bands(posterior: Posterior) -> Tensor:
    prior = posterior.prior
    if not posterior.graded:
        return torch.arange(len(prior), device=prior.device)
    return ((prior.cumsum(0) - prior / 2) * BANDS).long().clamp(max=BANDS - 1)


def _interest(reward: Tensor) -> Tensor:
    squares = (reward - reward.mean()).square()
    return 1 + squares / squares.mean().clamp_min(1e-300)


def _thinned(size: Tensor, most: int, seed: int) -> tuple[Tensor, Tensor]:
    """About `most` places, drawn with chances that follow `size`, and one over the chance of each."""
    if len(size) <= most:
        return torch.arange(len(size), device=size.device), torch.ones_like(size)
    chance = size * (most / size.sum())
    for _ in range(2):  # What the certain places cannot use goes to the others.
        chance = chance * (most / chance.clamp(max=1).sum())
    draws = torch.rand(len(size), generator=torch.Generator().manual_seed(seed)).to(size)
    kept = (draws < chance).nonzero()[:, 0]
    return kept, 1 / chance[kept].clamp(max=1)
