"""Policies as functions, of a data frame or of an array, and as torch modules."""

import inspect
import re
import sys
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Annotated, Any, get_args, get_origin

import numpy as np

from torchope.logs.rows import Rows
from torchope.logs.spelling import listing
from torchope.policies.answers import by_heading, from_bernoulli
from torchope.policies.rules import Rule, is_network
from torchope.policies.stepping import STEP, first_step
from torchope.policies.views import INDEX, MOMENT, View, as_floats, as_frame, coded_text, reordered

_FRAME = re.compile(r"""['"]?((pd|pandas)\.)?DataFrame['"]?( \| None)?""")


NATURAL = "natural"


def asks_for(policy: Any) -> set[str]:
    """Its parameters after the first that have no default."""
    try:
        parameters = inspect.signature(policy.forward if is_network(policy) else policy).parameters
    except (TypeError, ValueError):
        return set()
    return {item.name for item in list(parameters.values())[1:] if item.default is item.empty}


def function_rule(policy: Any, name: str, rows: Rows) -> Rule:
    asks = asks_for(policy)
    if NATURAL in asks or _takes_frame(policy.forward if is_network(policy) else policy):
        return frame_rule(policy, name, rows, NATURAL in asks)
    floats = _as_tensor(policy, rows) if is_network(policy) else as_floats(rows)
    return Rule(
        name,
        lambda points: by_heading(from_bernoulli(policy(floats(points)), name, rows), rows, strict=False),
        network=policy,
        cure=_wanted_frame,
        cautions=coded_text(name, rows) + reordered(name, rows),
    )


def frame_rule(policy: Any, name: str, rows: Rows, reads_natural: bool, natural: Any = None) -> Rule:
    frame, first = as_frame(rows), first_step(rows)
    timed = STEP not in [column.name for column in rows.own_columns]

    def ask_at(points: np.ndarray, steps: np.ndarray | int | None) -> Any:
        states = frame(points)
        if timed and steps is not None:
            states[STEP] = first + steps
        answer = (
            policy(states)
            if natural is None
            else policy(states, natural=np.repeat([natural], len(states), 0))
        )
        return by_heading(from_bernoulli(_in_order(answer), name, rows), rows, strict=True)

    cure = partial(_absent_column, rows)
    told = partial(frame_rule, policy, name, rows, False) if reads_natural else None
    ask = partial(ask_at, steps=0)
    return Rule(name, ask, policy, cure, ask_at=ask_at if timed else None, given_natural=told)


def _takes_frame(function: Any) -> bool:
    try:
        annotation = next(iter(inspect.signature(function).parameters.values())).annotation
    except (StopIteration, TypeError, ValueError):
        return False
    if isinstance(annotation, str):
        # Only this annotation is evaluated, since others may name what is imported for type checkers alone.
        with suppress(Exception):
            annotation = eval(annotation, _namespace(function))
    return _is_frame(annotation)


def _is_frame(annotation: Any) -> bool:
    if isinstance(annotation, str):
        return bool(_FRAME.fullmatch(annotation))
    parts = [part for part in get_args(annotation) if part is not type(None)]
    if get_origin(annotation) is Annotated or (len(parts) == 1 and type(None) in get_args(annotation)):
        return _is_frame(parts[0])
    return "pandas" in sys.modules and annotation is sys.modules["pandas"].DataFrame


def _namespace(function: Any) -> dict[str, Any]:
    function = inspect.unwrap(function)
    if isinstance(function, partial):
        return _namespace(function.func)
    return (function if inspect.isroutine(function) else type(function).__call__).__globals__


def _as_tensor(network: Any, rows: Rows) -> View:
    import torch

    floats, tensors = as_floats(rows), chain(network.parameters(), network.buffers())
    like = next((tensor for tensor in tensors if tensor.is_floating_point()), torch.zeros(0).float())
    return lambda points: torch.as_tensor(floats(points), dtype=like.dtype, device=like.device)


def _in_order(answer: Any) -> Any:
    """Undo any sorting or grouping of the rows."""
    index = getattr(answer, "index", None)
    if INDEX not in getattr(index, "names", ()):
        return answer
    return answer.iloc[np.argsort(answer.index.get_level_values(INDEX))]


def _absent_column(rows: Rows, error: BaseException) -> str | None:
    if not isinstance(error, KeyError | AttributeError | NameError):
        return None
    names = [column.name for column in rows.own_columns if column.name != MOMENT]
    held = f"Its frame holds only the step and the state columns: {listing(names, 30)}."
    return f"{held} If it needs another, add that to env.columns.state. Otherwise mend that code."


def _wanted_frame(error: BaseException) -> str | None:
    by_name = isinstance(error, IndexError) and "only integers" in str(error)
    if by_name or (isinstance(error, AttributeError) and isinstance(error.obj, np.ndarray)):
        return "It was given an array. For named columns, annotate its first parameter with pandas.DataFrame."
    return None
