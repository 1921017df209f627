"""A measured proxy that is no mixture of normals is read as the band of ranks in which it lies.

Each level has free chances of the bands, which is right whatever the scale, the tails, the ties or a floor.
Normal scores would not be: they skew the levels in opposite ways, and the levels share one shape of noise.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from torchope.features.encoding import standardised
from torchope.features.grouping import subsample
from torchope.features.transitions import Transitions
from torchope.latent.columns.observations import SAMPLE, Observation

FEWEST_BANDS, MOST_BANDS = 4, 12
COMPONENTS, ROUNDS, TESTED = 4, 60, 10_000
NARROWEST = 0.2  # a component's standard deviation, over the column's
FALSE_ALARM = 1e-3  # that a normal column has a value which is called too far out


def banded(observation: Observation, data: Transitions) -> Observation:
    if not observation.trend:
        return observation
    values = observation.values(data)
    values = values[~values.isnan()]
    if not observation.atoms and _is_normal_mixture(standardised(values)):
        return observation
    distinct, counts = values[subsample(len(values), SAMPLE, 0, values.device)].unique(return_counts=True)
    atom = torch.isin(distinct, distinct.new_tensor(observation.atoms))
    kept = atom | ~_is_code(distinct)
    distinct, counts, atom = distinct[kept], counts[kept], atom[kept]
    # Bands narrow towards the ends, where a rare level would lie. An atom has one to itself.
    bands = min(MOST_BANDS, max(FEWEST_BANDS, round(float(counts[~atom].sum()) ** (1 / 3) / 1.5)))
    reach = float(ndtri(torch.tensor(1 - 0.5 / bands)))
    shares = ndtr(torch.linspace(-reach, reach, bands - 1)).to(distinct)
    smooth = (counts * ~atom).cumsum(0)
    last = atom | atom.roll(-1)
    last[torch.searchsorted(smooth.double(), shares * smooth[-1])] = True
    last[-1] = True
    return replace(observation, atoms=distinct[last].tolist(), trend=[], scale=1.0, lowest=float(distinct[0]))


def _is_code(distinct: Tensor) -> Tensor:
    """An end that lies further from the rest than they spread, as 9999 for a missing value does.

    On the same rows of two proxies, it would pass for an error that they share.
    """
    code = torch.zeros_like(distinct, dtype=torch.bool)
    spread = distinct[-2] - distinct[1]
    if spread > 0:
        code[0] = distinct[1] - distinct[0] > spread
        code[-1] = distinct[-1] - distinct[-2] > spread
    return code


def _is_normal_mixture(values: Tensor) -> bool:
    """Whether a few normals of one width fit a standardised column: its furthest value, and all its ranks."""
    if values.abs().max() > -ndtri(values.new_tensor(FALSE_ALARM / 2 / len(values))):
        return False
    values = values[subsample(len(values), TESTED, 0, values.device)].sort().values[:, None]
    centres = values[:, 0].quantile(torch.linspace(0.05, 0.95, COMPONENTS).to(values))
    shares, width = torch.full_like(centres, 1 / COMPONENTS), values.new_tensor(0.5)
    for _ in range(ROUNDS):
        members = (shares.log() - 0.5 * ((values - centres) / width).square()).softmax(1)
        shares, centres = members.mean(0), (members * values).sum(0) / members.sum(0).clamp_min(1e-12)
        width = (members * (values - centres).square()).sum(1).mean().sqrt().clamp_min(NARROWEST)
    # Ties take their middle rank, so that rounding alone fails no column.
    counts = values.unique_consecutive(return_counts=True)[1]
    ranks = (counts.cumsum(0) - counts / 2).repeat_interleave(counts) / len(values)
    # With the mixture fitted, chance seldom takes Kolmogorov's distance past 0.9 over the root of the rows.
    return bool((ndtr((values - centres) / width) @ shares - ranks).abs().max() < len(values) ** -0.5)
