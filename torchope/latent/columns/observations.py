"""The columns that tell of the confounder, each split into a choice among atoms and a measurement.

An atom is a value that many rows share. A category has only atoms, a smooth measurement has none, and a
reward that is often exactly zero has both.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchope.features.encoding import is_wild, soften
from torchope.features.grouping import chunks, subsample
from torchope.features.kernels import GaussianFeatures
from torchope.features.regressions import ridge
from torchope.features.representation import Representation, contrasts
from torchope.features.transitions import Transitions
from torchope.latent.support import Support
from torchope.logs.doses import PILE_FACTOR

FEW_VALUES = 24
ATOM_SHARE, LEAST_ROWS = 0.05, 10
SAMPLE = 200_000
TREND_COORDINATES = 32


@dataclass(frozen=True)
class Observation:
    source: str  # proxy, label, next (a column of the next state), ending, reward or lost_reward
    column: int
    atoms: list[float]
    trend: list[float]  # subtracted from the measurement; empty if every value is an atom
    scale: float
    lowest: float | None = None  # if given, each atom is the top of a band, and the first band starts here

    @property
    def choices(self) -> int:
        """Every atom, and one more for all other values."""
        return len(self.atoms) + bool(self.trend)

    def values(self, data: Transitions) -> Tensor:
        return raw_values(self.source, self.column, data)

    @property
    def codes(self) -> Tensor:
        """How a link reads each choice, [choices, terms]. A weight for each band would be slow to train."""
        return torch.eye(self.choices) if self.lowest is None else contrasts(self.choices)


def raw_values(source: str, column: int, data: Transitions) -> Tensor:
    """One value for each transition, NaN where it is missing."""
    if source == "reward":
        return data.reward.where(data.seen, torch.nan)
    if source == "lost_reward":
        return data.reward.where(data.lost, torch.nan)
    if source == "ending":
        return data.terminal.double().where(data.seen, torch.nan)
    if source == "next":
        return data.states[data.next_state, column].where(data.arrived, torch.nan)
    logged = data.evidence.proxies if source == "proxy" else data.evidence.labels
    assert logged is not None
    return logged.view(len(logged), -1)[data.row, column]


def describe(source: str, column: int, data: Transitions, features: Representation) -> Observation | None:
    """How to read a column, or None if it never varies or follows linearly from the state and action."""
    values = raw_values(source, column, data)
    present = (~values.isnan()).nonzero()[:, 0]
    present = present[subsample(len(present), SAMPLE, 0, present.device)]
    data, values = data.take(present), values[present]
    distinct, counts = values.unique(return_counts=True)
    if len(distinct) < 2:
        return None
    named = source == "proxy" and data.evidence.proxy_columns[column].categories is not None
    named |= source == "next" and data.state_sizes[column] > 0
    piled = counts >= max(ATOM_SHARE * len(values), LEAST_ROWS)
    if source == "next":
        # A state that stops at a bound would buy itself a level.
        piled[[0, -1]] |= counts[[0, -1]] >= max(PILE_FACTOR * int(counts.median()), LEAST_ROWS)
    atoms = distinct[piled]
    smooth = ~torch.isin(values, atoms)
    if named or len(distinct) <= min(FEW_VALUES, len(values) // 5) or smooth.sum() < 2:
        return Observation(source, column, distinct.tolist(), [], 1.0)
    smooth = smooth.masked_scatter(smooth, ~is_wild(values[smooth]))
    design, values = _trend_design(source, column, data.take(smooth), features), values[smooth]
    trend = ridge(design, values - values.mean(), 1e-8)
    trend[0] += values.mean()
    residual = values - design @ trend
    if residual.std() <= 1e-5 * values.std():
        return None
    # As with states, the skew fixes the direction.
    scale = residual.std() * (-1 if (residual / residual.std()).pow(3).sum() < -1e-6 else 1)
    return Observation(source, column, atoms.tolist(), trend.tolist(), float(scale))


def read(observation: Observation, data: Transitions, features: Representation) -> tuple[Tensor, Tensor]:
    """Each row's choice (−1 if missing), and its standardised measurement (NaN if it has none)."""
    values = observation.values(data)
    atoms = values.new_tensor([*observation.atoms, torch.inf])
    place = torch.searchsorted(atoms, values.nan_to_num().contiguous())
    is_atom = atoms[place] == values
    if observation.lowest is not None:
        is_atom = (values >= observation.lowest) & (values <= observation.atoms[-1])
    choice = place.masked_fill(~is_atom | values.isnan(), -1).int()
    measurement = torch.full_like(values, torch.nan, dtype=torch.float32)
    if observation.trend:
        choice.masked_fill_(~is_atom & ~values.isnan(), len(observation.atoms))
        for part in chunks(len(values)):
            design = _trend_design(observation.source, observation.column, data.take(part), features)
            residual = values[part] - design @ values.new_tensor(observation.trend)
            measurement[part] = soften(residual / observation.scale)
    return choice, measurement.masked_fill(is_atom, torch.nan)


def as_numbers(observation: Observation, data: Transitions, features: Representation) -> Tensor:
    """The measurement or band, and indicators of the commonest atoms: centred, and zero where missing."""
    choice, measurement = read(observation, data, features)
    columns = [measurement.double()] if observation.trend else []
    if observation.lowest is not None:
        band = choice.double().where(choice >= 0, torch.nan)
        columns.append(band / choice[choice >= 0].double().std().nan_to_num().clamp_min(1))
    elif observation.choices > 1:
        counts = torch.bincount(choice[choice >= 0], minlength=1)
        commonest = counts.argsort(descending=True, stable=True)[:16]
        columns += [(choice == atom).double().where(choice >= 0, torch.nan) for atom in commonest]
    numbers = torch.stack(columns, 1)
    return (numbers - numbers.nanmean(0)).nan_to_num()


def _trend_design(source: str, column: int, data: Transitions, features: Representation) -> Tensor:
    """A next state is read as its residual, which can be far smaller than its spread over the logs."""
    ones = torch.ones_like(data.reward[:, None])
    if source != "next" or not isinstance(features, GaussianFeatures):
        return ones
    choice = data.action_terms[:, 1:]
    # The column's coordinate, and the most relevant of the rest.
    relevance = features.relevance.clone()
    relevance[data.state_sizes[:column].count(0)] = torch.inf
    used = relevance.argsort(descending=True, stable=True)[:TREND_COORDINATES].sort().values
    return torch.cat([ones, features.points[data.state[:, None], used].double(), choice], 1)


def copies(observation: Observation, data: Transitions) -> Tensor:
    """The rows that repeat the latest value logged before them in their trajectory."""
    values = observation.values(data)
    rows = (~values.isnan()).nonzero()[:, 0]
    repeated = (values[rows].diff() == 0) & (data.trajectory[rows].diff() == 0)
    return torch.zeros_like(data.terminal).index_fill(0, rows[1:][repeated], True)


def label_levels(data: Transitions, support: Support) -> Tensor:
    """Each row's labelled level, or −1."""
    label = raw_values("label", 0, data)
    known = ~label.isnan()
    return label.masked_scatter(known, support.level_of(label[known])).where(known, -1).long()
