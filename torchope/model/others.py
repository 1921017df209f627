"""The estimates that stand beside the headline: the paper's, its baselines, and the unadjusted one."""

import math
from dataclasses import replace
from typing import Any

from torchope.base.settings import Settings
from torchope.estimators.balancing.weights import Balance
from torchope.estimators.baselines.imputed import baselines
from torchope.estimators.objective import Objective
from torchope.estimators.paper import MAX_STATES, paper_path
from torchope.model.estimate import Estimated, estimate
from torchope.model.fitted import Fitted
from torchope.policies import Target


def weighted_estimates(
    fitted: Fitted, main: Estimated, settings: Settings, balanced: Balance
) -> dict[str, Any]:
    """`balanced`, then `paper` and the baselines where they apply. None of them has an interval."""
    data, table, ratio, average = fitted.data, main.target, main.ratio, settings.objective == "average"
    cost = main.headline.cost if settings.steps else 1.0
    if not (average or settings.steps):
        costs = Objective(settings.objective, settings.gamma).cost((~data.terminal).double())
        cost = float(balanced.weights @ costs) / len(data)
    values = {"balanced": balanced.value / cost} if cost > 0 else {}
    if average and data.discrete and len(data.states) <= MAX_STATES:
        ratio, balanced = paper_path(data, fitted.posterior, table, fitted.belief.balancer)
        values["paper"] = balanced.value
    if settings.baselines and data.discrete:
        complete = replace(data, weight=data.complete_weight, follow_up=None)
        values |= baselines(complete, fitted.posterior, table, ratio, balanced.weights, settings.seed)
    return {
        name: {"value": value, "interval": None} for name, value in values.items() if math.isfinite(value)
    }


def unadjusted(fitted: Fitted, target: Target, settings: Settings, slack: float) -> dict[str, Any]:
    """The headline estimator with the confounder ignored. `slack` widens its interval for poor overlap."""
    found = estimate(fitted.naive, fitted.policy(target, settings, ignoring=True), settings).headline
    return {"value": found.value, "interval": fitted.errors(found).interval(found.value, slack)}
