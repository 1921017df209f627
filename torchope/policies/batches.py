"""Refuse code that reads a batch of states as one whole, as a recurrent network reads a sequence."""

import sys
from typing import Any

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs.distributions import TOLERANCE
from torchope.policies.sampling import PROBED, TRIALS, Ask, seeded

_RECURRENT = {"RNNBase", "RNNCellBase"}
_SEQUENTIAL = _RECURRENT | {"MultiheadAttention"}


def check_alone(ask: Ask, count: int, name: str, network: Any, strict: bool) -> None:
    """`ask` knows `count` states. Unless `strict`, only probabilities that follow the order are refused."""
    modules = () if network is None else network.modules()
    layers = {kind.__name__ for layer in modules for kind in type(layer).__mro__}

    def replayed(states: np.ndarray) -> np.ndarray:
        with seeded():
            return ask(states)

    every = np.arange(count)
    if layers & _RECURRENT and _differ(replayed(every), replayed(every), 1e-6):
        raise TorchopeError(
            f"The policy {name} remembers earlier calls in a recurrent layer, and a policy here reads only "
            "the state. Use a model without memory, with what it must recall in the state."
        )
    try:
        mixes = _mixes(ask, replayed, count, strict, bool(layers & _SEQUENTIAL))
    except TorchopeError:  # it can answer only for all the states together
        return
    if mixes:
        raise TorchopeError(
            f"What the policy {name} does in a state depends on the other states in the same call. It reads "
            "the batch as a sequence or as a whole, as a recurrent layer, attention or a batch's own mean "
            "does, and a batch here is no trajectory. Make it read each state alone, with what it must "
            "recall in the state."
        )


def _mixes(ask: Ask, replayed: Ask, count: int, strict: bool, sequential: bool) -> bool:
    """Whether some answers change when only the other states in the call do."""
    generator = np.random.default_rng(0)
    for trial in range(TRIALS):
        states = np.tile(generator.integers(count, size=PROBED), 2)
        with seeded():
            answers, again = ask(states), ask(states)
        sure = np.isin(answers, (0, 1)).all()
        if not strict and (sure or not _differ(answers[:PROBED], answers[PROBED:])):
            return False
        # Some samplers use up more random numbers in one state than in another, which shifts later draws.
        if _differ(answers, again) and not (sequential and not _differ(answers, replayed(states))):
            return False
        kept = generator.random(len(states)) < 0.5
        if _differ(answers[kept], replayed(np.where(kept, states, generator.integers(count)))[kept]):
            return True
        # A change in probabilities shows at once, but one in a sure action does not.
        if trial >= 3 and not sure:
            break
    return False


def parameters(answer: Any, count: int) -> np.ndarray:
    """[count, any width]: those of a torch distribution, on a scale on which gaps are relative."""
    torch, found = sys.modules["torch"], [np.zeros((count, 1))]
    for value in vars(answer).values():
        if isinstance(value, torch.distributions.Distribution):
            found.append(parameters(value, count))
        elif torch.is_tensor(value) and value.shape[:1] == (count,):
            found.append(np.arcsinh(value.detach().cpu().double().reshape(count, -1).numpy()))
    return np.hstack(found)


def _differ(one: np.ndarray, other: np.ndarray, tolerance: float = TOLERANCE) -> bool:
    return not np.allclose(one, other, rtol=0, atol=tolerance)
