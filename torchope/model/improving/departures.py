"""Where a policy departs from the imitation, and what each departure earns on the half that judges.

With μ the policy's visits and Q the imitation's, the gain is Σ μ(s, u) Σ_a (π − imitation)(a | s) Q(s, u, a),
so each state has its own part of it.
"""

from typing import Any

import numpy as np
from torch import Tensor

from torchope.improvement.tree import explained, regions, tightened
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
        places = [tuple(Condition(name, "=", value) for name, value in own.items()) for own in records]
    else:
        seen, presence = sampled(choosing.situations), choosing.situations.presence.cpu().numpy()
        places = regions(rows, states.iloc[seen], change[seen], presence[seen], REGIONS, explained)
    slopes = judging.slopes(policy, imitation)
    visits, found = slopes.visits.cpu().numpy(), []
    gains = visits * (change * slopes.advantages[0].cpu().numpy()).sum(1)
    for place in (Clause(tightened(own), ()) for own in places):
        if not changed[inside := place.holds(states)].any():
            continue
        before, after = (
            np.average(own.cpu().numpy()[inside], 0, visits[inside] + 1e-300) for own in (imitation, policy)
        )
        share, gain = visits[inside].sum() / visits.sum(), gains[inside].sum()
        found.append({"where": place.where, "share": share, "before": before, "after": after, "gain": gain})
    return sorted(found, key=lambda own: -own["gain"])
