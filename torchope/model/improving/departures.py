"""Where a policy departs from the imitation, and what each departure earns on the half that judges.

With μ the policy's visits and Q the imitation's, the gain is Σ μ(s, u) Σ_a (π − imitation)(a | s) Q(s, u, a),
so each state has a part of it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from torchope.improvement.tree import explained, regions, tightened
from torchope.logs import doses
from torchope.logs.rows import Rows
from torchope.model.improving.choosing import sampled
from torchope.model.improving.guide import Guide
from torchope.model.improving.situations import states_of
from torchope.policies.learned.conditions import Clause, Condition

LISTED_STATES, REGIONS = 12, 6
NOTICED = 1e-9  # the least change of probability that counts


def departures(choosing: Guide, judging: Guide, policy: Tensor, imitation: Tensor) -> list[dict[str, Any]]:
    """For each state if few change, and otherwise for a few regions. The largest gain comes first."""
    rows, change = choosing.situations.rows, (policy - imitation).cpu().numpy()
    states, changed = states_of(rows), abs(change).sum(1) > NOTICED
    if not changed.any():
        return []
    if choosing.fitted.logs._rows.discrete and changed.sum() <= LISTED_STATES:
        records = states[changed].to_dict("records")
        places = [tuple(Condition(name, "=", value) for name, value in record.items()) for record in records]
    else:
        seen, presence = sampled(choosing.situations), choosing.situations.presence.cpu().numpy()
        moved, terms = change[seen], choosing.fitted.data.terms
        if rows.dose is not None and terms is not None:
            # Moves to doses that lie near each other are alike.
            moved = moved @ (terms.coefficients * terms.variances.sqrt()).cpu().numpy()
        places = regions(rows, states.iloc[seen], moved, presence[seen], REGIONS, explained)
    slopes = judging.slopes(policy, imitation)
    visits, found = slopes.visits.cpu().numpy(), []
    gains = visits * (change * slopes.advantages[0].cpu().numpy()).sum(1)
    for place in (Clause(tightened(conditions), ()) for conditions in places):
        if not changed[inside := place.holds(states)].any():
            continue
        before, after = (
            np.average(table.cpu().numpy()[inside], 0, visits[inside] + 1e-300)
            for table in (imitation, policy)
        )
        share, gain = visits[inside].sum() / visits.sum(), judging.settings.sign * gains[inside].sum()
        found.append({"where": place.where, "share": share, "before": before, "after": after, "gain": gain})
        if rows.dose is not None:
            found[-1]["doses"] = list(_by_column(rows, np.stack([before, after])))
    return sorted(found, key=lambda place: -judging.settings.sign * place["gain"])


def _by_column(rows: Rows, weights: np.ndarray) -> Iterator[dict[str, Any]]:
    """An amount's mean and spread, or a category's chance, from the weights before and after, [2, A]."""
    points = doses.points(rows.action_grid)
    basis = doses.weights(rows.action_grid, points)
    for part, values in zip(rows.action_parts, points.T, strict=True):
        if part.categories:
            chances = weights @ (values[:, None] == np.arange(len(part.categories)))
            at = int((chances[1] - chances[0]).argmax())
            yield {"column": part.name, "category": part.categories[at], "chance": chances[:, at]}
        else:
            # The splines span a quadratic.
            mean, square = weights @ values, weights @ np.linalg.solve(basis, (values - values.mean()) ** 2)
            spread = (square - (mean - values.mean()) ** 2).clip(0) ** 0.5
            yield {"column": part.name, "mean": mean, "spread": spread}
