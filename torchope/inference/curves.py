"""A value at every number of steps, from its inferences at some of them, the knots.

A short horizon has a knot at each step. A long one is halved again and again, which takes about as long as
one more estimate. Between two knots the curve follows the weighted rewards of each step, and takes the knots'
corrections of them in proportion. Its interval's reach moves with the rewards' accumulated spread.

The band is the sup-t band (Montiel Olea and Plagborg-Møller 2019): all the intervals at the one level at
which the largest of the standardised errors stays inside as often as a single one should.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import ndtr

from torchope.inference.interval import Inference
from torchope.inference.sampling import LEVEL

EVERY_STEP, FIRST_STEPS, DRAWS = 12, 4, 10_000


def knots_of(steps: int) -> list[int]:
    halved = (steps >> times for times in range(steps.bit_length()))
    return (
        list(range(1, steps + 1))
        if steps <= EVERY_STEP
        else sorted({1, *(half for half in halved if half > FIRST_STEPS)})
    )


@dataclass(frozen=True, eq=False)
class Curve:
    """Each array has one entry a step."""

    knots: list[Inference]
    estimates: np.ndarray
    spread: np.ndarray  # the squares of the weighted rewards' errors, summed up to the step

    @classmethod
    def through(cls, knots: list[Inference], by_step: np.ndarray, rising: bool) -> "Curve":
        """`by_step` is `DoublyRobust.by_stage`. If it is `rising`, no point exceeds a later one."""
        reward, ending, spread = by_step.T
        alive = np.append(1, np.cumprod(1 - ending)[:-1])
        shape, lived, at = np.cumsum(alive * reward), np.cumsum(alive), np.array(knots_of(len(alive))) - 1
        exact = np.array([knot.estimate for knot in knots])
        estimates = shape + _between(lived, exact - shape[at])
        estimates = estimates.clip(*knots[-1].limits.logged)
        estimates[at] = exact
        if rising:
            estimates = np.minimum.accumulate(estimates[::-1])[::-1]
        return cls(knots, estimates, np.cumsum(spread))

    def __sub__(self, other: "Curve") -> "Curve":
        knots = [first - second for first, second in zip(self.knots, other.knots, strict=True)]
        return Curve(knots, self.estimates - other.estimates, self.spread + other.spread)

    def intervals(self, level: float = LEVEL) -> np.ndarray:
        """[steps, 2]"""
        at, limits = np.array(knots_of(len(self.estimates))) - 1, self.knots[-1].limits
        exact = np.array([knot.interval(level) for knot in self.knots])
        reaches = abs(exact - self.estimates[at, None]).T
        down, up = (_between(np.sqrt(self.spread), reach) for reach in reaches)
        ends = np.stack([self.estimates - down, self.estimates + up], 1)
        ends = np.where(np.isfinite(ends), ends.clip(*limits.logged), ends.clip(*limits.certain))
        ends[at] = exact
        return np.stack([np.minimum(ends[:, 0], self.estimates), np.maximum(ends[:, 1], self.estimates)], 1)

    def band(self) -> np.ndarray:
        """[steps, 2]"""
        correlation, random = self._correlation(), np.random.default_rng(0)
        variances, axes = np.linalg.eigh(correlation)
        errors = abs(random.normal(size=(DRAWS, len(axes))) @ (axes * variances.clip(0) ** 0.5).T)
        # Between knots the error is taken to be a Brownian bridge, whose maximum has a known law.
        before, after = errors[:, :-1], errors[:, 1:]
        apart = 2 * (1 - correlation.diagonal(1)) * (np.diff(knots_of(len(self.estimates))) > 1)
        rise = (after - before) ** 2 + 2 * apart * random.exponential(size=before.shape)
        largest = np.hstack([errors, (before + after + np.sqrt(rise)) / 2]).max(1)
        return self.intervals(max(2 * float(ndtr(np.quantile(largest, LEVEL))) - 1, LEVEL))

    def _correlation(self) -> np.ndarray:
        """From the variances of the standardised errors' differences."""
        errors = [knot.error.times(1 / (knot.error.standard_error or 1.0)) for knot in self.knots]
        correlation = np.eye(len(errors))
        for pair in combinations(range(len(errors)), 2):
            apart = (errors[pair[0]] - errors[pair[1]]).standard_error
            correlation[pair] = correlation[pair[::-1]] = min(max(1 - apart**2 / 2, -1), 1)
        return correlation


def _between(clock: np.ndarray, values: np.ndarray) -> np.ndarray:
    """From the knots' values to every step's, in proportion to a clock that never falls."""
    steps, at = np.arange(len(clock)), np.array(knots_of(len(clock))) - 1
    after = np.searchsorted(at, steps)
    before = (after - 1).clip(0)
    span = clock[at[after]] - clock[at[before]]
    share = np.divide(clock - clock[at[before]], span, out=np.ones(len(clock)), where=span > 0)
    # An unbounded value holds for all the steps beside it.
    unbounded = np.isinf(values[before]) | np.isinf(values[after])
    values = np.nan_to_num(values, posinf=0.0)
    return np.where(unbounded, np.inf, (1 - share) * values[before] + share * values[after])
