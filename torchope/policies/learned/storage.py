"""A network or a tree as JSON."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.policies.learned.conditions import SIGNS, Clause, Condition
from torchope.policies.learned.forms import Input, Network, Tree

MARK, FORMAT = "torchope_policy", 1


def as_json(policy: Network | Tree) -> str:
    contents = {MARK: FORMAT, **asdict(policy)}
    indent = 1 if isinstance(policy, Tree) else None
    return json.dumps(contents, default=lambda own: own.tolist(), allow_nan=False, indent=indent) + "\n"


def is_learned(path: Path) -> bool:
    try:
        return f'"{MARK}"'.encode() in path.read_bytes()
    except OSError:
        return False


def read_learned(path: Path) -> Network | Tree | None:
    """None for any other file, such as a table in JSON."""
    if not is_learned(path):
        return None
    try:
        contents = json.loads(path.read_bytes())
        if contents[MARK] != FORMAT:
            raise TorchopeError(
                f"{path} has format {contents[MARK]!r}, and this torchope reads {FORMAT}. Upgrade torchope."
            )
        shared = tuple(contents["actions"]), _clauses(contents["forbidden"])
        doses = dict(contents.get("doses", {}))
        if any(len(own) != len(shared[0]) for own in doses.values()):
            raise ValueError
        if "leaves" in contents:
            return Tree(*shared, _clauses(contents["leaves"]), doses)
        layers = tuple(
            (np.array(weights, float), np.array(own, float)) for weights, own in contents["layers"]
        )
        return Network(*shared, tuple(Input(**own) for own in contents["inputs"]), layers, doses)
    except TorchopeError:
        raise
    except (KeyError, TypeError, ValueError):
        raise TorchopeError(f"{path} is a damaged policy. Copy it again, or run improve again.") from None


def _clauses(stored: list[dict[str, Any]]) -> tuple[Clause, ...]:
    clauses = tuple(
        Clause(tuple(Condition(**condition) for condition in own["conditions"]), tuple(own["actions"]))
        for own in stored
    )
    if any(condition.sign not in SIGNS for own in clauses for condition in own.conditions):
        raise ValueError
    return clauses
