"""What the latent model explains, decided from the logs before it is trained.

Levels go wherever they buy the most likelihood. So a column is left out if it follows from others, which
would pass for a second view of the confounder, or if it has nothing to do with the proxies and labels.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchope._errors import TorchopeError
from torchope._features.encoding import standardised
from torchope._features.kernels import Features, GaussianFeatures, nystrom, ridge
from torchope._grouping import group, subsample, total
from torchope._latent.readings import Reading, as_numbers, describe, raw_values, read
from torchope._logs import Rows
from torchope._settings import MAX_LEVELS, Settings
from torchope._transitions import Transitions

SAMPLE = 30_000
MOST_NEXT_COLUMNS = 16
MOST_SUCCESSORS = 64
SPARSE_SHARE = 0.05  # of rows whose move was seen only once, in a cell that was seen more often
SIGNIFICANT = 4.5  # standard errors
LEAST_ROWS = 30  # that can show one column to follow from another
ABSENT_ROWS = 8  # expected labelled rows, of which none came
EXACT = 2e-3  # the unexplained share of variance below which one column follows from others


@dataclass(frozen=True)
class Plan:
    continuous: bool
    levels: int  # of a discrete confounder
    labelled: bool  # the labels name the levels
    proxies: list[Reading]
    onward: list[Reading]  # of a next state with measurements
    reward: list[Reading]
    moves: bool  # a discrete next state is explained, as one of its cell's logged successors
    sparse: bool  # it could not be, and U's effects are taken to be the same in every state
    signed: bool  # the estimate rests on the signed posterior
    linked: bool  # the reward may depend on the next state
    excluded: list[list[int]]  # [level, atom]: rewards that the labels show a level never to give

    @property
    def anchored(self) -> bool:
        """Whether the confounder can be found without the outcomes."""
        return self.labelled or len(self.proxies) > 1


def make_plan(data: Transitions, rows: Rows, features: Features, settings: Settings) -> Plan:
    continuous = settings.kind == "continuous"
    names = rows.confounder_column.categories if rows.confounder_column else None
    labelled = names is not None and not continuous
    if names and labelled and not 2 <= len(names) <= MAX_LEVELS:
        raise TorchopeError(
            f"The confounder column must name from 2 to {MAX_LEVELS} levels, and it has {len(names)}. "
            "Label a random share of rows with whatever level they had, or use latent.kind=continuous "
            "for a graded confounder."
        )
    sources = [("proxy", column) for column in range(len(rows.proxy_columns))]
    sources += [("label", 0)] * (rows.confounder is not None and not labelled)
    sample = data.take(subsample(len(data), SAMPLE, settings.seed, data.row.device))
    proxies = _distinct(_described(sources, data, rows, features), sample, rows, features)
    anchored = labelled or len(proxies) > 1
    reward = _described([("reward", 0)], data, rows, features)
    onward, moves, sparse = [], False, False
    if isinstance(features, GaussianFeatures):
        onward = _onward(sample, rows, features, proxies or ([] if labelled else reward), labelled)
        follows = _reward_follows(sample, features, onward)
    else:
        varied, sparse, follows = _survey_moves(data)
        moves = varied and not sparse
    if follows or (sparse and anchored):
        reward = []
    levels = len(names) if names and labelled else 2 if settings.levels == "auto" else int(settings.levels)
    sparse = sparse and (labelled or bool(proxies))
    excluded = _excluded(reward[0], data, rows, features) if labelled and reward else []
    return Plan(
        continuous, levels, labelled, proxies, onward, reward, moves, sparse, sparse, anchored, excluded
    )


def _described(
    sources: list[tuple[str, int]], data: Transitions, rows: Rows, features: Features
) -> list[Reading]:
    return [reading for source in sources if (reading := describe(*source, data, rows, features))]


def _distinct(proxies: list[Reading], data: Transitions, rows: Rows, features: Features) -> list[Reading]:
    """Without the proxies that merely repeat an earlier one, or another part of the row."""
    ones = torch.ones_like(data.reward[:, None])
    parts = [data.action, data.reward, data.state, data.next_state]
    others = [standardised(torch.cat([data.reward[:, None], data.states[data.state]], 1))]
    others.append(standardised(data.states[data.next_state]))
    kept: list[Reading] = []
    for proxy in proxies:
        numbers = standardised(as_numbers(proxy, data, rows, features))
        values = raw_values(proxy.source, proxy.column, data, rows)
        present = ~values.isnan()
        copied = any(_fixed_by(part[present], values[present]) for part in parts)
        pairs = [(other, present) for other in others] + [
            (
                as_numbers(p, data, rows, features),
                present & ~raw_values(p.source, p.column, data, rows).isnan(),
            )
            for p in kept
        ]
        if not copied and not any(
            _linear_in(torch.cat([ones, o], 1)[both], numbers[both]) for o, both in pairs
        ):
            kept.append(proxy)
    return kept


def _fixed_by(keys: Tensor, values: Tensor) -> bool:
    """Whether rows with the same key always have the same value, on enough rows to tell."""
    if len(keys) < LEAST_ROWS:
        return False
    index, first = group(keys)
    return len(keys) - len(first) >= max(LEAST_ROWS, len(keys) / 2) and bool(
        (values == values[first][index]).all()
    )


def _linear_in(design: Tensor, values: Tensor) -> bool:
    if len(design) < LEAST_ROWS + design.shape[1]:
        return False
    return bool(
        (values - design @ ridge(design, values, 1e-6)).square().mean() < EXACT * values.var(0).mean()
    )


def _excluded(reward: Reading, data: Transitions, rows: Rows, features: Features) -> list[list[int]]:
    """Left free, these probabilities would soak up chance in every cell that has no label."""
    label = raw_values("label", 0, data, rows)
    data, label = data.take(~label.isnan()), label[~label.isnan()].long()
    if not len(label) or reward.choices < 2:
        return []
    cell = label * reward.choices + read(reward, data, rows, features)[0]
    counts = torch.bincount(cell, minlength=(int(label.max()) + 1) * reward.choices).view(-1, reward.choices)
    expected = torch.outer(counts.sum(1), counts.sum(0)) / len(label)
    return ((counts == 0) & (expected >= ABSENT_ROWS)).nonzero().tolist()


def _survey_moves(data: Transitions) -> tuple[bool, bool, bool]:
    """Whether next states vary within cells, whether too widely to model, and whether they fix the reward."""
    cell = group(data.state, data.action)[0]
    move, moves = group(cell, data.next_state, data.terminal)
    cell_rows, move_rows = torch.bincount(cell)[cell[moves]], torch.bincount(move)
    repeated = int(move_rows[cell_rows > 1].sum())
    novel = int(((move_rows == 1) & (cell_rows > 1)).sum())
    successors = int(torch.bincount(cell[moves]).max())
    sparse = novel > SPARSE_SHARE * repeated or 2 * repeated < len(data) or successors > MOST_SUCCESSORS
    spread = total((data.reward - data.reward[moves][move]).abs(), move, len(moves))
    follows = not spread.any() and len(data) - len(moves) >= 10
    return successors > 1, sparse, follows


def _onward(
    data: Transitions, rows: Rows, features: GaussianFeatures, anchors: list[Reading], labelled: bool
) -> list[Reading]:
    """The next state's columns whose surprise, or its size, goes with the anchors'."""
    sources = [("next", column) for column in range(len(data.state_sizes))] + [("ending", 0)]
    readings = [r for r in _described(sources, data, rows, features) if r.choices <= MOST_SUCCESSORS]
    signs = [as_numbers(anchor, data, rows, features) for anchor in anchors]
    if labelled:
        label = raw_values("label", 0, data, rows)
        flags = torch.nn.functional.one_hot(label.nan_to_num().long()).double()
        signs.append((flags - flags[~label.isnan()].mean(0)).where(~label.isnan()[:, None], 0.0))
    if not signs or not readings:
        return []
    numbers = [as_numbers(reading, data, rows, features) for reading in readings]
    surprises = _surprises(data, features, torch.cat([*numbers, *signs], 1))
    *own, sign = surprises.split([*(part.shape[1] for part in numbers), sum(s.shape[1] for s in signs)], 1)
    strengths = [_association(part, sign) for part in own]
    # Few rows make every test weak, and then a column is given the benefit of the doubt.
    bar = SIGNIFICANT if len(data) >= 2_000 or len(readings) > 4 else 2.0
    kept: list[Reading] = []
    for index in sorted(range(len(readings)), key=lambda index: -strengths[index]):
        useful = strengths[index] > bar and own[index].var(0).sum() > 1e-4 * numbers[index].var(0).sum()
        if useful and len(kept) < MOST_NEXT_COLUMNS and not _repeats(readings[index], kept, data):
            kept.append(readings[index])
    return kept


def _surprises(data: Transitions, features: GaussianFeatures, values: Tensor) -> Tensor:
    """What the state and action leave unexplained."""
    surprises = torch.empty_like(values)
    for action in data.action.unique():
        chosen = data.action == action
        design = features(data.state[chosen])
        surprises[chosen] = values[chosen] - design @ ridge(design, values[chosen], 1.0)
    return surprises


def _association(surprise: Tensor, sign: Tensor) -> float:
    """The largest z statistic of the covariances."""
    both = standardised(torch.cat([surprise, surprise.abs()], 1))
    return float(((both.T @ sign).abs() / (both.square().T @ sign.square()).sqrt().clamp_min(1e-12)).max())


def _repeats(reading: Reading, kept: list[Reading], data: Transitions) -> bool:
    """Whether a state column and those kept, taken together, hold one that is a function of the rest."""
    columns = [other.column for other in kept if other.source == "next"]
    if reading.source != "next" or not columns:
        return False
    states = standardised(data.states[data.next_state[:5_000]][:, [*columns, reading.column]])
    return any(
        _unexplained(torch.cat([states[:, :index], states[:, index + 1 :]], 1), states[:, index]) < EXACT
        for index in range(states.shape[1])
    )


def _reward_follows(data: Transitions, features: GaussianFeatures, onward: list[Reading]) -> bool:
    """Whether the reward is a function of the action and the two states."""
    data = data.take(slice(5_000))
    columns = [reading.column for reading in onward if reading.source == "next"]
    arrival = standardised(torch.cat([data.states[data.next_state][:, columns], data.terminal[:, None]], 1))
    choice = torch.nn.functional.one_hot(data.action, data.actions).double()
    design = torch.cat([features(data.state), choice], 1)
    return _unexplained(arrival, standardised(data.reward), design) < EXACT


def _unexplained(points: Tensor, values: Tensor, beside: Tensor | None = None) -> float:
    """The share of a standardised column's variance that a kernel regression leaves, on other rows."""
    scale = points.new_full(points.shape[1:], 1.2 / points.shape[1] ** 0.5)
    design = nystrom(points, scale, points[:: len(points) // 128 + 1])(
        torch.arange(len(points), device=points.device)
    )
    design = design if beside is None else torch.cat([design, beside], 1)
    misses = (values[1::2] - design[1::2] @ ridge(design[::2], values[::2], 1e-4)).square()
    # The regression itself fails on the few outlying points.
    return float(misses.clamp(max=float(misses.quantile(0.995))).mean())
