"""How far the columns and the learned confounder differ between actions, before and after weighting.

Each figure is a standardised mean difference: the largest gap between two actions' means, over the standard
deviation. The weights are 1 / π_b(A | S, U), averaged over the posterior. If the model of the actions is
right, they leave no gap in anything that was settled before the action.
"""

import torch
from torch import Tensor

from torchope.estimators.weights import capped_ratios
from torchope.features.grouping import total
from torchope.logs.rows import Column
from torchope.model.assessment import Entry
from torchope.model.fitted import Fitted

SHOWN_COLUMNS, COMPARED_CATEGORIES = 20, 12
LEAST_SHARE = 0.02  # of the rows. A rarer action's mean is mostly noise


def balance(fitted: Fitted) -> list[Entry]:
    """The least balanced columns first, and the confounder last. A dose has no groups to compare."""
    data, posterior, logs, rows = fitted.data, fitted.posterior, fitted.logs._coded, fitted.sample
    if periods := fitted.logs._periods:
        rows = rows[torch.as_tensor(periods.in_force < 0, device=rows.device)[_logged(fitted, rows)]]
    action, mass = data.action[rows], data.weight[rows]
    common = total(mass, action, data.actions) >= LEAST_SHARE * mass.sum()
    if data.dose is not None or common.sum() < 2:
        return []
    evenly = mass.new_full((1, 1, data.actions), 1 / data.actions).expand(len(data.states), 1, -1)
    before = posterior.full[rows] * mass[:, None]
    after = before * capped_ratios(data, posterior, evenly)[rows]

    def entry(name: str, role: str, sums: Tensor, spread: Tensor) -> Entry:
        """`sums` are of the weights, [2, n, 1 + J], alone and then times each of J terms."""
        by_action = total(sums.transpose(0, 1), action, data.actions)[common]
        means = by_action[..., 1:] / by_action[..., :1].clamp_min(1e-300)
        gaps = ((means.amax(0) - means.amin(0)) / spread).where(spread > 1e-12, 0.0).amax(1)
        return {"name": name, "role": role, "before": float(gaps[0]), "after": float(gaps[1])}

    both, found = torch.stack([before, after]), []
    columns = [("state", logs.own_columns, data.states[data.state[rows]])]
    if data.evidence.proxies is not None:
        columns.append(("proxy", data.evidence.proxy_columns, data.evidence.proxies[data.row[rows]]))
    for role, named, table in columns:
        for column, values in zip(named, table.T, strict=False):
            known = ~values.isnan()
            if known.sum() > 1:
                terms = _terms(column, values)
                sums = both.sum(2, keepdim=True) * known[:, None] * _with_ones(terms)
                found.append(entry(column.name, role, sums, terms[known].std(0)))
    found = sorted(found, key=lambda one: -max(one["before"], one["after"]))[:SHOWN_COLUMNS]
    if len(posterior.prior) > 1:
        levels = posterior.basis[:, 1:2] if posterior.graded else posterior.basis
        spread = (posterior.prior @ (levels - posterior.prior @ levels).square()).sqrt()
        found.append(entry("the confounder", "confounder", both @ _with_ones(levels), spread))
    return found


def _logged(fitted: Fitted, rows: Tensor) -> Tensor:
    """The rows' states, without any step that was added to them."""
    data = fitted.data
    return data.state[rows] if data.logged_state is None else data.logged_state[data.state[rows]]


def _terms(column: Column, values: Tensor) -> Tensor:
    """A measurement, or indicators of the commonest categories."""
    if column.categories is None:
        return values.nan_to_num(0.0)[:, None]
    codes, counts = values[~values.isnan()].unique(return_counts=True)
    return (values[:, None] == codes[counts.argsort(descending=True)[:COMPARED_CATEGORIES]]).double()


def _with_ones(terms: Tensor) -> Tensor:
    return torch.nn.functional.pad(terms, (1, 0), value=1.0)
