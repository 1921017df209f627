"""The estimates that stand beside the doubly robust one: the paper's, and its baselines."""

import math
from dataclasses import replace

from torch import Tensor

from torchope.base.settings import Settings
from torchope.estimators.balancing.weights import Balance
from torchope.estimators.baselines.imputed import baselines
from torchope.estimators.doubly_robust import DoublyRobust
from torchope.estimators.objective import Objective
from torchope.estimators.paper import MAX_STATES, paper_path
from torchope.model.fitted import Fitted


def weighted_estimates(
    fitted: Fitted, score: DoublyRobust, ratio: Tensor, settings: Settings, balanced: Balance
) -> dict[str, float]:
    """`balanced`, then `paper` and the baselines where they apply. `ratio` is d at each state."""
    data, cost = fitted.data, score.cost
    if settings.objective in ("episode", "discounted"):
        costs = Objective(settings.objective, settings.gamma).cost((~data.terminal).double())
        cost = float(balanced.weights @ costs) / len(data)
    values = {"balanced": balanced.value / cost} if cost > 0 else {}
    if settings.objective == "average" and data.discrete and len(data.states) <= MAX_STATES:
        ratio, balanced = paper_path(data, fitted.posterior, score.target, fitted.nuisances.balancer)
        values["paper"] = balanced.value
    if settings.baselines:
        complete = replace(data, weight=data.complete_weight, follow_up=None)
        values |= baselines(complete, fitted.posterior, score.target, ratio, balanced.weights, settings.seed)
    return {name: value for name, value in values.items() if math.isfinite(value)}
