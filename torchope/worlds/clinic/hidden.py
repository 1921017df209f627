"""What the clinic's logs omit, and how it moves. A level is one value of each of three parts.

The parts are the illness, a complication, and the course: whether severity rose on the last step. One that
the keys leave out has the single value 0.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from torchope.worlds.clinic.keys import Keys

SEVERITY, DOSE = np.linspace(-1, 1, 8), np.linspace(-1, 1, 3)
GRID = np.linspace(-2.5, 2.5, 21)
SIGNS, ABSENT = np.array([-1.0, 1.0]), np.zeros(1)
# How far a strength of 1 moves the mean of a fresh draw, at the highest severity and dose.
STATE_PULL, DOSE_PULL = 1.2, 0.8


@dataclass(frozen=True, eq=False)
class Hidden:
    names: tuple  # of the K levels, sorted
    illness: np.ndarray  # [K], and likewise the next two
    complication: np.ndarray
    course: np.ndarray
    opening: np.ndarray  # [S, K]: P(U | S) on the first step
    succession: np.ndarray  # [S, K, A, S, K]: P(U' | S, U, A, S')


def hidden(keys: Keys) -> Hidden:
    steps = np.linspace(-1, 1, keys.levels)
    illness = GRID if keys.graded else steps / steps.std()
    complication, course = (SIGNS if on else ABSENT for on in (keys.confounders == 2, keys.momentum))
    by_state = STATE_PULL * keys.follows_state * SEVERITY
    pull = by_state - DOSE_PULL * keys.follows_dose * DOSE[:, None]
    parts = ((illness, keys.graded), (complication, False))

    # Each course is equally likely at the start.
    opening = np.einsum(
        "si,sj,k->sijk",
        *(_moves(values, graded, by_state, 0.0)[0] for values, graded in parts),
        np.full(len(course), 1 / len(course)),
    )
    rose = np.where(SEVERITY[:, None] < SEVERITY, course[-1], course[0])
    succession = np.einsum(
        "iatl,jatm,k,stn->sijkatlmn",
        *(_moves(values, graded, pull, keys.kept) for values, graded in parts),
        np.ones(len(course)),
        rose[..., None] == course,
    )
    values = np.array(list(product(illness, complication, course)))
    size, states = len(values), len(SEVERITY)
    return Hidden(
        _names(len(illness), len(complication), len(course)),
        values[:, 0],
        values[:, 1],
        values[:, 2],
        opening.reshape(states, size),
        succession.reshape(states, size, len(DOSE), states, size),
    )


def _moves(values: np.ndarray, graded: bool, pull: np.ndarray, kept: float) -> np.ndarray:
    """P(next value | value), [values, *pull.shape, values]. `pull` leans a fresh draw toward high values."""
    last, pull = values.reshape(-1, *[1] * pull.ndim, 1), pull[..., None]
    if graded and kept < 1:
        return _softmax(-0.5 * (values - kept * last - (1 - kept) * pull) ** 2 / (1 - kept**2))
    return kept * (values == last) + (1 - kept) * _softmax(pull * values)


def _softmax(scores: np.ndarray) -> np.ndarray:
    weights = np.exp(scores - scores.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def _names(illnesses: int, complications: int, courses: int) -> tuple:
    if complications == courses == 1:
        return tuple(range(illnesses))
    parts = (
        [f"u{grade:0{len(str(illnesses))}}" for grade in range(illnesses)],
        ["_clear", "_complicated"] if complications > 1 else [""],
        ["_steady", "_worse"] if courses > 1 else [""],
    )
    return tuple(map("".join, product(*parts)))
