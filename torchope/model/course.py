"""A horizon's estimate, with every state's features at hand for as long as it takes.

Each step reads them three times. Large logs keep no table of them, and working them out afresh at every step
would take twenty times as long.
"""

from copy import copy
from dataclasses import replace

from torch import Tensor

from torchope.estimators.horizon import Course, Schedule, over_horizon
from torchope.estimators.values.kernel import KernelValues
from torchope.estimators.values.table import TableValues
from torchope.features.kernels import GaussianFeatures
from torchope.ratio.nodes import Nodes

HELD_VALUES = 200_000_000  # in a table, of eight bytes each


def course(
    nodes: Nodes, outcomes: TableValues | KernelValues, target: Tensor | Schedule, steps: int
) -> Course:
    own = nodes.features
    if isinstance(own, GaussianFeatures):
        nodes = replace(nodes, features=_held(own))
    if isinstance(outcomes, KernelValues):
        outcomes, shared = copy(outcomes), outcomes.features is own
        outcomes.features = nodes.features if shared else _held(outcomes.features)  # type: ignore[assignment]
    return over_horizon(nodes, outcomes, (lambda _: target) if isinstance(target, Tensor) else target, steps)


def _held(features: GaussianFeatures) -> GaussianFeatures:
    if features.table is not None or len(features.points) * features.width > HELD_VALUES:
        return features
    table = features.centres.new_empty(len(features.points), features.width)
    for part in features.every_state():
        table[part] = features(part)
    return replace(features, table=table)
