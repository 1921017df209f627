"""Which columns the latent model should explain.

Levels go wherever they buy the most likelihood. So a column is left out if it follows from others, which
would pass for a second emission of the confounder, or if it has nothing to do with the proxies and labels.
"""

import torch
from torch import Tensor

from torchope.features.encoding import is_wild, standardised
from torchope.features.grouping import fixed_by, group
from torchope.features.kernels import GaussianFeatures, nystrom
from torchope.features.regressions import ridge
from torchope.features.representation import Representation, outer
from torchope.features.transitions import Transitions
from torchope.latent.columns.observations import Observation, as_numbers, copies, describe
from torchope.latent.columns.successors import MOST_SUCCESSORS

MOST_NEXT_COLUMNS = 16
SIGNIFICANT = 4.5  # standard errors
LEAST_ROWS = 30  # that can show one column to follow from another
SCANNED = 200_000
FEW_COLUMNS = 4  # from which another may be found to follow
BENT = 0.25  # the share of the misses of fixed slopes that changing ones may leave
EXACT = 2e-3  # the unexplained share of variance below which one column follows from others


def described(
    sources: list[tuple[str, int]], data: Transitions, features: Representation
) -> list[Observation]:
    return [observation for source in sources if (observation := describe(*source, data, features))]


def distinct_proxies(
    proxies: list[Observation], data: Transitions, features: Representation
) -> list[Observation]:
    """Without the proxies that merely repeat an earlier one, or another part of the row."""
    ones = torch.ones_like(data.reward[:, None])
    own = data.logged_state if data.added else None
    parts = [
        data.action,
        data.reward,
        *(at if own is None else own[at] for at in (data.state, data.next_state)),
    ]
    others = [standardised(torch.cat([data.reward[:, None], data.states[data.state, : data.own_columns]], 1))]
    others.append(standardised(data.states[data.next_state, : data.own_columns]))
    kept: list[Observation] = []
    for proxy in proxies:
        numbers = standardised(as_numbers(proxy, data, features))
        values = proxy.values(data)
        present = ~values.isnan()
        copied = any(_fixed_by(part[present], values[present]) for part in parts)
        if proxy.trend:
            # A few wild rows that two columns share would hold nearly all of their variance.
            present = present.masked_scatter(present, ~is_wild(values[present]))
        pairs = [(other, present) for other in others]
        pairs += [
            (as_numbers(other, data, features), present & ~other.values(data).isnan()) for other in kept
        ]
        copied |= any(_ranked_alike(proxy, other, data) for other in kept)
        linear = (_linear_in(torch.cat([ones, other], 1)[both], numbers[both]) for other, both in pairs)
        if not copied and not any(linear):
            kept.append(proxy)
    return kept


def _ranked_alike(proxy: Observation, other: Observation, data: Transitions) -> bool:
    """Whether two measurements are one on two scales, as a value and its logarithm are."""
    pair = torch.stack([observation.values(data) for observation in (proxy, other)])
    for column, observation in enumerate((proxy, other)):
        pair = pair[:, ~pair[column].isnan() & ~torch.isin(pair[column], pair.new_tensor(observation.atoms))]
    if not (proxy.trend and other.trend) or pair.shape[1] < LEAST_ROWS:
        return False
    ranks = torch.searchsorted(pair.sort().values, pair.contiguous()).double()
    return bool(1 - ranks.corrcoef()[0, 1].square() < EXACT)


def is_copied(proxy: Observation, data: Transitions) -> bool:
    """Whether values repeat as no new measurement would: a category always, or a measurement exactly."""
    data = data.take(slice(SCANNED))
    values, repeated = proxy.values(data), copies(proxy, data)
    present = ~values.isnan()
    later = int((data.trajectory[present].diff() == 0).sum())
    shares = values[present].unique(return_counts=True)[1] / present.sum()
    chance = float(shares.square().sum())
    if later * (1 - chance) < LEAST_ROWS:
        return False
    smooth = present & ~torch.isin(values, values.new_tensor(proxy.atoms))
    # A confounder that lasts makes repeats likelier too, but only by a few times.
    return int(repeated.sum()) == later or float(repeated[smooth].sum()) > (0.1 + 10 * chance) * later


def _fixed_by(keys: Tensor, values: Tensor) -> bool:
    """Whether rows with the same key always have the same value, on enough rows to tell."""
    if len(keys) < LEAST_ROWS:
        return False
    repeats = len(keys) - len(group(keys)[1])
    return repeats >= max(LEAST_ROWS, len(keys) / 2) and fixed_by(keys, values)


def _linear_in(design: Tensor, values: Tensor) -> bool:
    if len(design) < LEAST_ROWS + design.shape[1]:
        return False
    return bool(
        (values - design @ ridge(design, values, 1e-6)).square().mean() < EXACT * values.var(0).mean()
    )


def telling_columns(
    data: Transitions, features: GaussianFeatures, anchors: list[Tensor]
) -> list[Observation]:
    """The next state's columns whose residual, or its size, goes with that of the `anchors`, [n, any]."""
    added = range(data.own_columns, data.own_columns + len(data.added))
    sources = [("next", column) for column in range(len(data.state_sizes)) if column not in added]
    sources.append(("ending", 0))
    columns = [column for column in described(sources, data, features) if column.choices <= MOST_SUCCESSORS]
    if not anchors or not columns:
        return []
    numbers = [as_numbers(column, data, features) for column in columns]
    widths = [part.shape[1] for part in (*numbers, torch.cat(anchors, 1))]
    *residuals, anchor = _residuals(data, features, torch.cat([*numbers, *anchors], 1)).split(widths, 1)
    strengths = [_association(residual, anchor) for residual in residuals]
    # Few rows make every test weak, and then a column is given the benefit of the doubt.
    bar = SIGNIFICANT if len(data) >= 2_000 or len(columns) > 4 else 2.0
    kept: list[Observation] = []
    measured: list[Tensor] = []
    for index in sorted(range(len(columns)), key=lambda index: -strengths[index]):
        column, values = columns[index], numbers[index]
        useful = strengths[index] > bar and residuals[index].var(0).sum() > 1e-4 * values.var(0).sum()
        if not useful or len(kept) >= MOST_NEXT_COLUMNS or _repeats(column, kept, data):
            continue
        if column.trend:
            if _bent_copy(values[:, 0], measured, data, features):
                continue
            measured.append(values[:, :1])
        kept.append(column)
    return kept


def _residuals(data: Transitions, features: GaussianFeatures, values: Tensor) -> Tensor:
    """What the state and action leave unexplained."""
    residuals = torch.empty_like(values)
    for action in data.action.unique():
        chosen = data.action == action
        design = features(data.state[chosen])
        residuals[chosen] = values[chosen] - design @ ridge(design, values[chosen], 1.0)
    return residuals


def _association(residual: Tensor, anchor: Tensor) -> float:
    """The largest z statistic of the covariances."""
    both = standardised(torch.cat([residual, residual.abs()], 1))
    return float(
        ((both.T @ anchor).abs() / (both.square().T @ anchor.square()).sqrt().clamp_min(1e-12)).max()
    )


def _repeats(observation: Observation, kept: list[Observation], data: Transitions) -> bool:
    """Whether a state column and those kept, taken together, hold one that is a function of the rest."""
    columns = [other.column for other in kept if other.source == "next"]
    if observation.source != "next" or not columns:
        return False
    states = standardised(data.states[data.next_state[:5_000]][:, [*columns, observation.column]])
    return any(
        _unexplained(torch.cat([states[:, :index], states[:, index + 1 :]], 1), states[:, index]) < EXACT
        for index in range(states.shape[1])
    )


def _bent_copy(values: Tensor, earlier: list[Tensor], data: Transitions, features: GaussianFeatures) -> bool:
    """Whether a next value follows from others by slopes that change with the state, as an angle's sine does.

    The model's slopes between columns do not change, so it would spend levels on explaining that.
    """
    if not earlier or len(earlier) > FEW_COLUMNS:
        return False
    data, values, others = data.take(slice(8_000)), values[:8_000], torch.cat(earlier, 1)[:8_000]
    known = torch.cat([features(data.state), data.action_terms], 1)
    straight = torch.cat([known, others], 1)
    bent = torch.cat([straight, _bends(others, data, features)], 1)
    left = [
        (values[1::2] - design[1::2] @ ridge(design[::2], values[::2], 1e-4)).abs().mean()
        for design in (straight, bent)
    ]
    return bool(left[1] < BENT * left[0])


def _bends(columns: Tensor, data: Transitions, features: GaussianFeatures) -> Tensor:
    """Products of some columns, the action and the state."""
    points = features.points[data.state][:, features.relevance.argsort(descending=True)[: 2 * FEW_COLUMNS]]
    action = data.action_terms[:, :FEW_COLUMNS]
    return torch.cat([outer(torch.cat([columns, action], 1), points.double()), outer(columns, action)], 1)


def reward_follows(data: Transitions, features: GaussianFeatures, next_state: list[Observation]) -> bool:
    """Whether the reward is a function of the action and the two states."""
    if len(data) < 2:
        return False
    data = data.take(slice(5_000))
    columns = [observation.column for observation in next_state if observation.source == "next"]
    arrival = standardised(torch.cat([data.states[data.next_state][:, columns], data.terminal[:, None]], 1))
    design = torch.cat(
        [features(data.state), data.action_terms, _bends(arrival[:, :FEW_COLUMNS], data, features)], 1
    )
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
