"""Other libraries' models as policies. They are known by their classes, so no library is imported."""

from collections.abc import Callable
from typing import Any

from torchope.logs.rows import Rows
from torchope.policies.models.agents import d3rlpy_rule, stable_baselines_rule
from torchope.policies.models.classifiers import classifier_rule
from torchope.policies.rules import Rule


def adapter(policy: Any) -> Callable[[Any, str, Rows], Rule] | None:
    """What makes a rule of the policy, if it is a model."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(policy).__mro__}
    if "stable_baselines3" in libraries and hasattr(policy, "predict"):
        return stable_baselines_rule
    if callable(policy):
        return None
    if "d3rlpy" in libraries and hasattr(policy, "get_action_type"):
        return d3rlpy_rule
    return classifier_rule if hasattr(type(policy), "fit") and hasattr(type(policy), "predict") else None


def is_code(policy: Any) -> bool:
    return callable(policy) or adapter(policy) is not None
