"""Notice a policy whose answer in a state varies, and find its probabilities by asking it often."""

import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs.distributions import TOLERANCE

# From the numbers of n states to the answers there, [n, L, A + 1].
Ask = Callable[[np.ndarray], np.ndarray]

PROBED = 31  # states in a trial call, each twice; a prime, so that taking actions in turn shows
TRIALS = 64
# Averaging draws this often for each logged row, so that it adds little to the logs' own sampling error.
ROUNDS = 32
FEWEST_DRAWS = 2**19
# Some policies draw once for a whole call, so the draws are spread over many.
CALLS = 1_024


def expected(ask: Ask, first: np.ndarray, logged: np.ndarray, name: str) -> tuple[np.ndarray, str] | None:
    """None if the `first` answers depend on the state alone. Otherwise the table to use, and a caution."""
    # Each state counts as often as it was logged, and at least once.
    visits = np.bincount(logged, minlength=len(first))[: len(first)]
    pool = np.arange(len(first)).repeat(visits.clip(1))
    generator = np.random.default_rng(0)
    with seeded():
        try:
            states = _varying(ask, first, pool, generator)
        except TorchopeError:
            _check_steady(ask, first, name)
            return None
        if states is None:
            return None
        answers = ask(states)
        if any(_differ(ask(states), answers) for _ in range(CALLS)):
            return _average(ask, first, pool, generator, CALLS, name)
        if _differ(answers[:PROBED], answers[PROBED : 2 * PROBED]):
            # It seeds itself at each call, so only long calls hold many different draws.
            table, caution = _average(ask, first, pool, generator, 1, name)
            return table, (
                f"{caution} If it draws nothing, it reads the states in a call as a sequence, which they are "
                "not, and the estimate is wrong: make it read each state alone."
            )
    return first, (
        f"What the policy {name} does in a state depends on the other states in the same call, which are not "
        "the logged rows. Fix any mean, rank or scale beforehand, so that it reads each state alone."
    )


def is_steady(ask: Ask, first: np.ndarray) -> bool:
    """Whether the `first` answers depend on the state alone."""
    with seeded():
        return _varying(ask, first, np.arange(len(first)), np.random.default_rng(0)) is None


def _varying(
    ask: Ask, first: np.ndarray, pool: np.ndarray, generator: np.random.Generator
) -> np.ndarray | None:
    """The states of a call whose answers are not the first ones."""
    # Noise in probabilities shows at once, but a rare departure from a sure action does not.
    for _ in range(TRIALS if (first[..., :-1] == 0).any() else 2):
        # Never as many as in the first call, for which a fixed table would pass.
        states = np.resize(generator.choice(pool, PROBED), 2 * PROBED + (len(first) == 2 * PROBED))
        if _differ(ask(states), first[states]):
            return states
    return None


def _check_steady(ask: Ask, first: np.ndarray, name: str) -> None:
    """For a policy that can answer only for all the states together."""
    if any(_differ(ask(np.arange(len(first))), first) for _ in range(8)):
        raise TorchopeError(
            f"The policy {name} draws at random, and cannot be averaged since it fails on other batches of "
            "states. Return the probability of each action."
        )


def _average(
    ask: Ask, first: np.ndarray, pool: np.ndarray, generator: np.random.Generator, calls: int, name: str
) -> tuple[np.ndarray, str]:
    draws = max(FEWEST_DRAWS, ROUNDS * len(pool))
    copies = -(-draws // ROUNDS // len(pool))
    total = np.zeros_like(first)
    for _ in range(ROUNDS):
        for states in np.array_split(generator.permutation(pool.repeat(copies)), -(-calls // ROUNDS)):
            np.add.at(total, states, ask(states))
    counts = ROUNDS * copies * np.bincount(pool)
    return total / counts[:, None, None], (
        f"The policy {name} draws at random, so its probabilities were taken as the average of "
        f"{counts.min():,} or more draws in each state. The interval leaves out the error of that. For an "
        "exact answer, return the probability of each action, or a torch.distributions object for amounts."
    )


def _differ(one: np.ndarray, other: np.ndarray) -> bool:
    # A network's rounding changes with the size of the batch.
    return not np.abs(one - other).max() <= TOLERANCE


@contextmanager
def seeded() -> Iterator[None]:
    """The shared generators give the same draws in every run and process, and are then put back."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state(legacy=False))
        random.seed(0)
        np.random.seed(0)
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(0)
            # A policy on a GPU has started CUDA, which is not to be started for any other.
            if torch.cuda.is_initialized():
                stack.callback(torch.cuda.set_rng_state_all, torch.cuda.get_rng_state_all())
                torch.cuda.manual_seed_all(0)
            if torch.backends.mps.is_available():
                stack.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
                torch.mps.manual_seed(0)
        yield
