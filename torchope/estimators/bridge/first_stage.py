"""What the action proxies Z tell of the outcome proxies W, beyond the state and the action.

Their errors are independent, so all that they share is hidden. Each pair of canonical variates (Hotelling
1936) that goes together beyond chance is one hidden cause, or a bend in how one is read. W's variate enters
the bridge, and Z's is its instrument.

A missing W is its regression on the rest of the row, and the residuals of the others count for it (Robins,
Rotnitzky and Zhao 1994). That is right if what the row shows explains why it is missing.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from scipy.special import chdtri
from torch import Tensor

from torchope.estimators.bridge.design import Design, Factor
from torchope.features.censoring import Covariate, censoring_weights
from torchope.features.folds import Clusters
from torchope.features.grouping import chunks, total
from torchope.features.history import running_mean
from torchope.features.regressions import ridge
from torchope.logs.rows import Column

FEW_CATEGORIES, FEW_PROXIES = 8, 8
MOST_VARIATES = 6
CHANCE = 0.001  # of keeping a further variate that is noise
ALIKE = 0.995  # a correlation, from which a normal score is only a bend in the number. Few rows lower it
KNOTS = (-1.2, -0.4, 0.4, 1.2)  # of the bends, in normal scores


@dataclass(frozen=True, eq=False)
class FirstStage:
    outcome: Factor  # of W, at every row
    action: Factor  # of Z
    # [clusters]: each one's part in the relative error of the leading pair's covariance, which divides the
    # bridge. 1.96 of its standard errors reach 1 just where Anderson and Rubin's set is unbounded.
    relative_error: Tensor
    variates: int  # how many functions of the confounder the proxies tell apart

    @property
    def strength(self) -> float:
        return strength_of(self.relative_error)


def first_stage(
    design: Design,
    clusters: Clusters,
    outcome: Sequence[int],
    action: Sequence[int],
    rates: Sequence[float] = (),
) -> FirstStage:
    """`outcome` and `action` are places among the proxies. Each side gains running means at the `rates`."""
    z_linear, z_bends = _side(design, action, None)
    w_linear, w_bends = _side(design, outcome, z_linear)
    sample, controls = design.sample, design.controls(design.sample)
    w, z, relative_error = _variates(design, clusters, controls, w_linear, z_linear, least=1)
    controls = torch.cat([controls, z[sample]], 1)
    w_further, z_further, _ = _variates(
        design,
        clusters,
        controls,
        _less(torch.cat([w_linear, w_bends], 1), w, sample),
        torch.cat([z_linear, z_bends], 1),
        least=0,
    )
    ones, variates = w.new_ones(len(w), 1), w.shape[1] + w_further.shape[1]
    past = len(rates) * w.shape[1]
    w, z = (
        torch.cat([side, *(running_mean(design.data, side, rate)[0] for rate in rates)], 1) for side in (w, z)
    )
    return FirstStage(
        Factor(torch.cat([ones, w, w_further], 1), w.shape[1], past),
        Factor(torch.cat([ones, z, z_further], 1), z.shape[1], past),
        relative_error,
        variates,
    )


def long_run_error(design: Design, clusters: Clusters, stage: FirstStage, carry: float) -> Tensor:
    """`relative_error` for a value with no end, which is divided by the covariance of Z and W − carry · W'.

    The longer U lasts, the nearer that is to 0. For a trait and an average reward it is 0.
    """
    data, w = design.data, stage.outcome.values[:, 1:2]
    rows = design.sample[(data.moved | data.terminal)[design.sample]]
    if not (w.shape[1] and len(rows)):
        return stage.relative_error
    both = torch.cat([w - carry * data.moved[:, None] * w.roll(-1, 0), stage.action.values[:, 1:2]], 1)[rows]
    change, z = (both - design.controls(rows) @ ridge(design.controls(rows), both, 1e-6)).T
    covariance = data.weight[rows] @ (z * change)
    noise = change - z * covariance / (data.weight[rows] @ z.square())
    error = total(data.weight[rows] * z * noise, clusters.of_row[rows], clusters.count)
    error = (error / covariance).nan_to_num(1.0, 1.0, -1.0)
    return max(
        error * (len(design.sample) / len(data)) ** 0.5,
        stage.relative_error,
        key=lambda parts: float(parts.norm()),
    )


def strength_of(relative_error: Tensor) -> float:
    """The first stage's F statistic, if each side is a single column."""
    return 1 / max(float(relative_error.square().sum()), 1e-300)


def _less(columns: Tensor, kept: Tensor, sample: Tensor) -> Tensor:
    return columns - kept @ ridge(kept[sample], columns[sample], 1e-9)


def _variates(
    design: Design, clusters: Clusters, controls: Tensor, w: Tensor, z: Tensor, least: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The canonical variates given `controls` at every row, and the leading pair's relative error."""
    sample = design.sample
    both = torch.cat([w[sample], z[sample]], 1)
    left = both - controls @ ridge(controls, both, 1e-6)
    w_left, z_left = left.split([w.shape[1], z.shape[1]], 1)
    w_axes, z_axes = _whitening(w_left), _whitening(z_left)
    w_turn, _, z_turn = torch.linalg.svd((w_left @ w_axes).T @ (z_left @ z_axes), full_matrices=False)
    freedom = [(w_axes.shape[1] - k) * (z_axes.shape[1] - k) for k in range(len(z_turn))]
    w_axes, z_axes = w_axes @ w_turn, z_axes @ z_turn.T
    w_left, z_left, weight = w_left @ w_axes, z_left @ z_axes, design.data.weight[sample, None]
    covariance = (weight * w_left * z_left).sum(0)
    noise = w_left - z_left * covariance / (weight * z_left.square()).sum(0)
    errors = total(weight * z_left * noise, clusters.of_row[sample], clusters.count) / covariance
    products = total(weight * z_left * w_left, clusters.of_row[sample], clusters.count)
    strengths = (covariance.square() / products.square().sum(0)).tolist()
    kept = min(least, len(freedom))
    while kept < min(len(freedom), MOST_VARIATES) and strengths[kept] > chdtri(freedom[kept], CHANCE):
        kept += 1
    if not freedom:
        return w[:, :0], z[:, :0], w.new_ones(clusters.count)
    # The variates were picked to go together, among as many directions as there are degrees of freedom.
    picked = (chdtri(freedom[0], 0.05) / chdtri(1, 0.05) * len(sample) / len(w)) ** 0.5
    w, z = w @ w_axes[:, :kept], z @ z_axes[:, :kept]
    return _standard(w, sample), _standard(z, sample), errors[:, 0] * picked


def _standard(columns: Tensor, sample: Tensor) -> Tensor:
    centred = columns - columns[sample].mean(0)
    return centred / centred[sample].square().mean(0).sqrt()


def _whitening(columns: Tensor) -> Tensor:
    variances, axes = torch.linalg.eigh(columns.T @ columns / len(columns))
    return axes[:, variances > 1e-6] / variances[variances > 1e-6].sqrt()


def _side(design: Design, places: Sequence[int], instruments: Tensor | None) -> tuple[Tensor, Tensor]:
    """Some proxies' linear readings and their bends, with nothing missing. W is given the `instruments`."""
    data, linear, bends = design.data, [], []
    assert data.evidence.proxies is not None
    for place in places:
        values = data.evidence.proxies[data.row, place]
        plain, bent = readings(values, data.evidence.proxy_columns[place], design.sample)
        if len(places) > FEW_PROXIES:
            plain, bent = plain[:, :1], bent[:, :0]
        filled = _filled(design, torch.cat([plain, bent], 1), ~values.isnan(), instruments)
        linear.append(filled[:, : plain.shape[1]])
        bends.append(filled[:, plain.shape[1] :])
    return torch.cat(linear, 1), torch.cat(bends, 1)


def readings(values: Tensor, column: Column, sample: Tensor) -> tuple[Tensor, Tensor]:
    """Indicators of categories; or a number winsorised and as a normal score, and bends in that score.

    Ranks tame a skewed reading, but would bend a linear one where the confounder itself is skewed.
    """
    names, values = column.categories, values.nan_to_num(float(values.nanmedian()))
    if names and (len(names) <= FEW_CATEGORIES or any(isinstance(name, str) for name in names)):
        commonest = torch.bincount(values.long()).argsort(descending=True, stable=True)
        indicators = (values[:, None] == commonest[: 2 * FEW_CATEGORIES]).double()
        return indicators, indicators[:, :0]
    if names:
        values = values.new_tensor(names)[values.long()]
    usual = values[sample].sort().values
    low, high = usual[len(usual) // 20], usual[-1 - len(usual) // 20]
    winsorised = (values.clamp(2 * low - high, 2 * high - low) - low) / (high - low).clamp_min(1e-300)
    ranks = torch.searchsorted(usual, values) + torch.searchsorted(usual, values, right=True)
    score = torch.special.ndtri((ranks + 1).double() / (2 * len(usual) + 2))
    bends = (score[:, None] - score.new_tensor(KNOTS)).square().neg().exp()
    linear = torch.stack([3 * winsorised, score], 1)
    if linear[sample].T.corrcoef()[0, 1] < ALIKE - 5 / len(sample):
        return linear, bends
    return linear[:, :1], torch.cat([linear[:, 1:], bends], 1)


def _filled(design: Design, columns: Tensor, shown: Tensor, instruments: Tensor | None) -> Tensor:
    if shown.all():
        return columns
    data, given = design.data, columns[:, :0] if instruments is None else instruments

    def rest(rows: Tensor | slice) -> Tensor:
        return torch.cat([design.controls(rows), given[rows]], 1)

    known = design.sample[shown[design.sample]]
    slopes = ridge(rest(known), columns[known], 1.0)
    fitted = torch.cat([rest(rows) @ slopes for rows in chunks(len(data))])
    weight = shown.double()
    if instruments is not None:
        covariates = [
            *map(Covariate, given.T),
            *(Covariate(*column, data.state) for column in zip(data.states.T, data.state_sizes, strict=True)),
        ]
        weight = censoring_weights(shown, data.weight, data.action, covariates)[0]
    return fitted + weight[:, None] * (columns - fitted)
