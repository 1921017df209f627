"""The agents of Stable-Baselines3 and of d3rlpy."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs.rows import Rows
from torchope.policies.answers import Named
from torchope.policies.doses import Random
from torchope.policies.models.matching import WRAP, actions_of, check_width, columns_of
from torchope.policies.models.scaling import lost_scaler
from torchope.policies.rules import BATCH, Rule, users_code
from torchope.policies.views import View, as_floats, coded_text, reordered

_GREEDY = "It takes its greedy action."


def stable_baselines_rule(model: Any, name: str, rows: Rows) -> Rule:
    network, space = getattr(model, "policy", model), model.action_space
    kind = type(space).__name__
    _check_kind(name, rows, kind == "Discrete", kind == "Box", remembers=hasattr(network, "lstm_actor"))
    actions, guessed = actions_of(range(getattr(space, "n", 0)), name, rows)
    view, actor = _observations(model.observation_space, name, rows), getattr(network, "actor", network)
    stochastic = hasattr(actor, "action_dist") or hasattr(network, "get_distribution")
    scaler = model.get_vec_normalize_env() if hasattr(model, "get_vec_normalize_env") else None
    with users_code(f"The policy {name}", _cure):
        lost = () if scaler else lost_scaler(model, name, view(rows.own_states()[rows.state]))

    def seen(points: np.ndarray) -> Any:
        return scaler.normalize_obs(view(points)) if scaler else view(points)

    def draw(points: np.ndarray, draws: int) -> np.ndarray:
        # Only `predict` squashes and clips as the environment would get it.
        parts = np.array_split(np.tile(points, (draws, 1)), draws * len(points) // BATCH + 1)
        with _fresh_noise(actor):
            drawn = [network.predict(seen(part), deterministic=not stochastic)[0] for part in parts]
        return np.concatenate(drawn).reshape(draws, len(points), -1)

    def ask(points: np.ndarray) -> Named | Random | np.ndarray:
        if kind == "Box":
            # An error in the model must show here, where it is explained.
            first = draw(points, 1)[0]
            return Random(partial(draw, points)) if stochastic else first
        if stochastic:
            return Named(
                actions, network.get_distribution(network.obs_to_tensor(seen(points))[0]).distribution
            )
        return _sure(network.predict(seen(points), deterministic=True)[0], actions)

    note = "It draws from its distribution over actions, afresh at each step." if stochastic else _GREEDY
    order = () if hasattr(model.observation_space, "keys") else reordered(name, rows)
    return Rule(name, ask, network, _cure, (note,), coded_text(name, rows) + order + guessed + lost)


def d3rlpy_rule(model: Any, name: str, rows: Rows) -> Rule:
    discrete = model.get_action_type().name == "DISCRETE"
    _check_kind(name, rows, discrete, not discrete, remembers=hasattr(model, "as_stateful_wrapper"))
    if model.action_size is None:
        raise TorchopeError(f"The policy {name} has no network yet. Fit it or load it first.")
    actions, guessed = actions_of(range(model.action_size), name, rows)
    shape = model.observation_shape
    # An observation is one array, or a tuple of them.
    several = not np.isscalar(shape[0])
    shapes = shape if several else [shape]
    ends = np.cumsum([math.prod(part) for part in shapes])
    check_width(int(ends[-1]), name, rows)
    floats = as_floats(rows)

    def ask(points: np.ndarray) -> Named | np.ndarray:
        parts = np.split(floats(points).astype(np.float32), ends[:-1], axis=1)
        seen = [part.reshape(-1, *own) for part, own in zip(parts, shapes, strict=True)]
        chosen = model.predict(seen if several else seen[0])
        return _sure(chosen, actions) if discrete else chosen

    return Rule(name, ask, None, _cure, (_GREEDY,), coded_text(name, rows) + reordered(name, rows) + guessed)


def _check_kind(name: str, rows: Rows, discrete: bool, amounts: bool, *, remembers: bool) -> None:
    if remembers:
        raise TorchopeError(
            f"The policy {name} remembers earlier steps, and a policy here reads only the state. "
            "Use a model without memory, with what it must recall in the state."
        )
    if rows.dose is not None and not amounts:
        raise TorchopeError(
            f"The policy {name} does not choose amounts, and the logged action is a measurement. To turn its "
            f"answers into those, {WRAP}."
        )
    if rows.dose is None and not discrete:
        raise TorchopeError(
            f"The policy {name} does not choose one of a list of actions. To turn its answers into the "
            f"logged actions, {WRAP}."
        )


def _observations(space: Any, name: str, rows: Rows) -> View:
    floats = as_floats(rows)
    if not hasattr(space, "keys"):
        check_width(math.prod(space.shape), name, rows)
        return lambda points: _in_space(floats(points), space)
    places = {}
    for key, part in space.items():
        size = math.prod(part.shape)
        places[key] = columns_of([key] if size == 1 else [f"{key}_{at}" for at in range(size)], name, rows)
    return lambda points: {key: _in_space(floats(points)[:, places[key]], space[key]) for key in places}


def _in_space(values: np.ndarray, space: Any) -> np.ndarray:
    cast = values.astype(space.dtype)
    if cast.dtype.kind != "f" and (cast != values).any():
        raise ValueError(f"{values[cast != values][0]:g} is not in its observation space, {space}")
    return cast.reshape(-1, *space.shape)


@contextmanager
def _fresh_noise(actor: Any) -> Iterator[None]:
    """gSDE keeps one draw of its noise's weights. Over those draws, the noise is that of its normal law."""
    law: Any = getattr(actor, "action_dist", None)
    with ExitStack() as stack:
        if hasattr(law, "get_noise"):
            law.get_noise = lambda _: law.distribution.sample() - law.distribution.mean
            stack.callback(delattr, law, "get_noise")
        yield


def _sure(chosen: np.ndarray, actions: list) -> Named:
    return Named(actions, np.reshape(chosen, (-1, 1)) == np.arange(len(actions)))


def _cure(error: BaseException) -> str:
    return f"Check that the state is the observation that it was trained on, or {WRAP}."
