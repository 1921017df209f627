"""An estimate with all that its interval needs. A difference of two is one too.

    error = sampling error + bias,   for one of the answers in the identified set

The interval holds every such answer's sampling interval, each widened by the bounds on the bias. If the true
model is among those answers and the bounds hold, it covers at least as often as that one's interval does.

Each term is derived in the file that computes it:

    the influence function, with leverage     estimators/doubly_robust.py, sampling.py
    the latent fit: second order, shrinkage   latent/uncertainty/delta_method.py
    model variance of unlogged cells          estimators/values/table.py, unlogged.py
    doses: their cells, a network's paths     estimators/roughness.py
    the gap from the logged returns           diagnostics/returns.py
    the features of the values                model/support.py
    labels not drawn                          latent/labels/two_phase.py
    the bridge's prior, terms, and route      estimators/bridge/equation.py, model/bridging.py
    the long run                              settling.py, model/estimation.py
    extreme rewards that the logs lack        tails.py
    bounds on bias: overlap, hidden causes    diagnostics/overlap.py, model/bounding.py
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchope.inference.limits import Limits
from torchope.inference.sampling import LEVEL, SamplingError


@dataclass(frozen=True, eq=False)
class BiasBound:
    """The value exceeds the estimate by Σ loadings · e, for some e between −`down` and `up`."""

    loadings: Tensor = field(default_factory=lambda: torch.ones(1, dtype=torch.float64))
    down: float = 1.0
    up: float = 1.0

    @cached_property
    def reach(self) -> tuple[float, float]:
        gain, loss = float(self.loadings.clamp_min(0).sum()), -float(self.loadings.clamp_max(0).sum())
        # An unbounded e adds nothing where it has no loading.
        down, up = (
            (gain and gain * a) + (loss and loss * b) for a, b in ((self.down, self.up), (self.up, self.down))
        )
        return down, up


@dataclass(frozen=True, eq=False)
class Inference:
    centre: float  # the estimate, before any limit
    error: SamplingError
    biases: Mapping[str, BiasBound] = field(default_factory=dict)  # two estimates share the e of one name
    identified_set: Mapping[str, "Inference"] = field(default_factory=dict)  # the other answers that fit
    limits: Limits = field(default_factory=Limits)
    to_limit: float = 0.0  # from the centre to the nearest value that the limits allow
    to_estimate: float = 0.0

    @property
    def estimate(self) -> float:
        return self.centre + self.to_estimate

    def __sub__(self, other: "Inference") -> "Inference":
        biases = {name: replace(bound, loadings=-bound.loadings) for name, bound in other.biases.items()}
        for name, bound in self.biases.items():
            biases[name] = (
                replace(bound, loadings=bound.loadings + biases[name].loadings) if name in biases else bound
            )
        names = {**self.identified_set, **other.identified_set}
        return Inference(
            self.centre - other.centre,
            self.error - other.error,
            biases,
            {name: self._answer(name) - other._answer(name) for name in names},
            self.limits.of_differences,
            self.to_limit - other.to_limit,
            self.to_estimate - other.to_estimate,
        )

    def times(self, factor: float) -> "Inference":
        """A multiple that is not negative. It has no limits, as it is only there to be subtracted."""
        return Inference(
            factor * self.centre,
            self.error.times(factor),
            {name: replace(bound, loadings=factor * bound.loadings) for name, bound in self.biases.items()},
            {name: answer.times(factor) for name, answer in self.identified_set.items()},
            to_limit=factor * self.to_limit,
            to_estimate=factor * self.to_estimate,
        )

    def allowing(self, biases: Mapping[str, BiasBound]) -> "Inference":
        return replace(self, biases={**self.biases, **biases})

    def spanning(self, answers: Mapping[str, "Inference"]) -> "Inference":
        return replace(self, identified_set={**self.identified_set, **answers})

    def within(self, limits: Limits) -> "Inference":
        estimate = limits.estimate(self.centre, self.error.standard_error)
        to_limit = limits.clip(self.centre) - self.centre
        return replace(self, limits=limits, to_limit=to_limit, to_estimate=estimate - self.centre)

    def interval(self, level: float = LEVEL) -> list[float]:
        lows, highs = [], []
        for answer in (self, *self.identified_set.values()):
            # No other answer is taken to be surer than the fitted one.
            down, up = map(max, answer.error.reach(level), self.error.reach(level))
            lows.append(answer.centre - down)
            highs.append(answer.centre + up)
        low = min(lows) - sum(bound.reach[0] for bound in self.biases.values())
        high = max(highs) + sum(bound.reach[1] for bound in self.biases.values())
        # It also covers where it would lie if it had moved with its estimate, so a limit never closes it up.
        ends = min(low, low + self.to_limit, self.estimate), max(high, high + self.to_limit, self.estimate)
        return [self.limits.clip(end) for end in ends]

    def _answer(self, name: str) -> "Inference":
        return self.identified_set.get(name) or Inference(self.centre, self.error)
