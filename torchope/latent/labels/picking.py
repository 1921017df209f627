"""The chance p that a row was picked for labelling, given what it shows."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, one_hot

from torchope.features.encoding import standardised
from torchope.features.grouping import subsample
from torchope.features.kernels import GaussianFeatures
from torchope.features.representation import MOST_TERMS, Representation, contrasts, outer
from torchope.features.transitions import Transitions
from torchope.latent.columns.observations import as_numbers, raw_values
from torchope.latent.columns.plan import Plan
from torchope.latent.columns.summaries import state_terms
from torchope.latent.labels.regions import regions

# Whether the chance jumps between regions, and the penalty on the smooth terms, if it reads them.
FORMS = ((False, 100.0), (False, 3.0), (True, None), (True, 100.0), (True, 3.0))
SAMPLE, ROUNDS, MOST_COLUMNS = 40_000, 10, 16


def shown(plan: Plan, data: Transitions, features: Representation, belief: Tensor) -> Tensor:
    """What each row shows, [n, terms]. `belief` sums up its posterior without the label."""
    proxies = [as_numbers(proxy, data, features)[:, :4].float() for proxy in plan.proxies]
    graded = [data.reward, *(proxy[:, 0] for proxy in proxies[:3])]
    # Rows are often picked for lying beyond a round threshold.
    steps = [(values[:, None] > _thresholds(values[:SAMPLE])).float() for values in graded]
    action = contrasts(data.actions).to(belief)[data.action]
    states = state_terms(data, features)
    leading = standardised(torch.cat([belief[:, :1], steps[0][:, 2:3], states[:, :1]], 1))
    crossed = outer(action, leading)
    parts = [belief, action, states, data.terminal[:, None], crossed, *steps, *proxies[:MOST_TERMS]]
    parts += [data.weight.log()[:, None]] * bool(data.weight.min() < data.weight.max())
    return standardised(torch.cat(parts, 1).float())


def logged(data: Transitions, features: Representation) -> Tensor:
    """The columns that a rule may have set thresholds on, [J, n]. Missing values come lowest."""
    states = data.states
    if isinstance(features, GaussianFeatures) and states.shape[1] > MOST_COLUMNS:
        states = features.points[:, features.relevance.argsort(descending=True)[:MOST_COLUMNS]]
    states = states[:, :MOST_COLUMNS]
    parts = [data.action[:, None], data.reward[:, None], data.terminal[:, None]]
    parts += [states[data.state], states[data.next_state]]
    proxies = range(min(MOST_COLUMNS, len(data.evidence.proxy_columns)))
    parts += [raw_values("proxy", column, data)[:, None] for column in proxies]
    parts += [] if data.dose is None else [data.dose]
    return torch.cat([part.float().T for part in parts]).nan_to_num(-torch.inf)


def picking_chance(terms: Tensor, columns: Tensor, picked: Tensor, stretch: Tensor) -> Tensor:
    """The logistic regression that best predicts other stretches, if that is clearly better than one chance.

    It reads the smooth `terms`, the regions that thresholds on `columns` mark out, or both.
    """
    rows = sampled(picked)[0]
    flags, share = picked[rows].double(), picked.double().mean()
    halves = [stretch[rows] % 2 == side for side in (0, 1)]
    found = [regions(columns[:, rows], picked[rows], (~half).nonzero()[:, 0]) for half in halves]
    flat = logsigmoid((2 * flags - 1) * flags.mean().logit())
    chosen, best = None, 0.0
    for sharp, penalty in FORMS:
        if sharp and not any(region.any() for region in found):
            break
        logits = torch.empty_like(flags)
        for half, region in zip(halves, found, strict=True):
            logits[half] = _logits(terms[rows], region * sharp, penalty, flags[~half], ~half)[half]
        gain = torch.bincount(stretch[rows], logsigmoid((2 * flags - 1) * logits) - flat)
        if gain.sum() > max(best, gain.norm()):
            chosen, best = (sharp, penalty), float(gain.sum())
    if chosen is None:
        return share.expand(len(terms))
    sharp, penalty = chosen
    region = regions(columns, picked, rows) if sharp else torch.zeros_like(picked, dtype=torch.long)
    # Sampling by the label only shifts the logit.
    chance = (_logits(terms, region, penalty, flags, rows) + share.logit() - flags.mean().logit()).sigmoid()
    # Weights are truncated at their mean times the root of their number (Ionides, 2008).
    return chance.clamp_min(share / picked.sum().sqrt())


def sampled(picked: Tensor) -> tuple[Tensor, Tensor]:
    """A sample of the rows with labels and one of those without, and how many rows each stands for."""
    rows, counts = [], []
    for flags in (picked, ~picked):
        kind = flags.nonzero()[:, 0]
        rows.append(kind[subsample(len(kind), SAMPLE // 2, 0, kind.device)])
        counts.append(torch.full_like(rows[-1], len(kind), dtype=torch.float64) / len(rows[-1]))
    return torch.cat(rows), torch.cat(counts)


def _logits(terms: Tensor, region: Tensor, penalty: float | None, flags: Tensor, taught: Tensor) -> Tensor:
    """At every row, from the `flags` of the rows `taught`. With no `penalty` the terms are not read."""
    count, terms = int(region.max()) + 1, terms[:, : None if penalty else 0]
    design = torch.cat([one_hot(region[taught], count), terms[taught]], 1).double()
    weights = _logistic(design, flags, count, penalty or 0.0)
    return weights[region] + terms @ weights[count:].float()


def _thresholds(values: Tensor) -> Tensor:
    return values.sort().values[[int(share * len(values)) for share in (0.1, 0.25, 0.5, 0.75, 0.9)]]


def _logistic(design: Tensor, flags: Tensor, count: int, penalty: float) -> Tensor:
    """By Newton's method, with short steps. The first `count` columns mark regions, and go almost free."""
    weights, prior = design.new_zeros(design.shape[1]), design.new_full(design.shape[1:], penalty)
    inside = design[:, :count]
    weights[:count], prior[:count] = ((flags @ inside + 0.5) / (inside.sum(0) + 1)).logit(), 1e-2
    for _ in range(ROUNDS):
        chance = (design @ weights).sigmoid()
        curvature = (design.T * (chance * (1 - chance))) @ design + torch.diag(prior)
        step = torch.linalg.solve(curvature, design.T @ (flags - chance) - prior * weights)
        weights += step / step.abs().max().clamp_min(1)
        if step.abs().max() < 1e-2:
            break
    return weights
