"""What networks make of the history that a linear test has asked for.

Where the dynamics are sharp, the past may only stand in for what the features miss of the present. Or it may
act in ways that running means miss. So networks foretell the outcomes from the state alone, with the running
means, and with a learned summary too. The simplest that held-out trajectories do not clearly reject is kept.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchope.base.runtime import Runtime, seeded
from torchope.diagnostics.history import BLUR, FIRST, FOLDS, ROWS, clearly_gains, outcomes_of
from torchope.features.encoding import network_scale, soften, standardised
from torchope.features.folds import Clusters, Folds
from torchope.features.grouping import fingerprint, total
from torchope.features.history import ACTION, SUMMARY, Trace, proxy_numbers, readings, traced
from torchope.features.kernels import GaussianFeatures, as_gaussian
from torchope.features.regressions import ridge
from torchope.features.representation import MOST_TERMS, Representation, outer
from torchope.features.transitions import Transitions


@dataclass(frozen=True, eq=False)
class Foresight:
    whole: Transitions
    representation: Representation
    history: Sequence[Trace]
    seed: int
    runtime: Runtime

    @cached_property
    def stands_in(self) -> bool:
        """Whether the state alone does as well as with the history, once a network reads it."""
        if not self._is_curved:
            return False
        alone = self._misses("outcomes from the state", self._present(self._data))
        return self._beats(alone, self._by_features) and not self._beats(self._with_history, alone)

    def summary(self, with_proxies: bool) -> tuple[Trace, ...]:
        """A learned one, if it adds to the running means. It is tried where they do not act along lines."""
        own = self.runtime.networks.get("history")
        if not (self._can_judge if own else self.history and self._is_curved):
            return ()
        from torchope.diagnostics.forecaster import Recurrent, Windows

        whole = self.whole
        paid, elapsed = whole.reward[:, None], whole.step.diff(append=whole.step[-1:]).clamp_min(1).log()
        parts = [self._present(whole), soften(standardised(paid)), elapsed[:, None]]
        seen = torch.cat([part.float() for part in parts + [proxy_numbers(whole)] * with_proxies], 1)
        with seeded(self.seed, self.runtime.device):
            recurrent = Recurrent(seen, own)
        misses = self._misses("outcomes from a summary", self._known, (recurrent, seen))
        if not self._beats(misses, self._with_history):
            return ()
        return (Trace(SUMMARY, column=int(with_proxies), values=recurrent.at_rows(seen, Windows.of(whole))),)

    @cached_property
    def _is_curved(self) -> bool:
        return self._can_judge and self._beats(self._with_history, self._by_features)

    @property
    def _can_judge(self) -> bool:
        return bool(self._held_out.any() and not self._held_out.all())

    @cached_property
    def _with_history(self) -> Tensor:
        return self._misses("outcomes from history", self._known)

    @cached_property
    def _by_features(self) -> Tensor:
        data, (goals, mass) = self._data, self._outcomes
        acting = outer(
            data.action_terms[:, :MOST_TERMS],
            torch.nn.functional.pad(self._features.summary(data), (1, 0), value=1.0),
        )
        design = torch.cat([self._features(data.state), acting, self._known], 1)
        root = (mass.amin(1, True) * ~self._held_out[:, None]).sqrt()
        return ((design @ ridge(root * design, root * goals.double(), 1.0) - goals).square() * mass)[
            self._held_out
        ]

    def _misses(self, name: str, known: Tensor, past: tuple | None = None) -> Tensor:
        """A network's weighted squared errors on the held-out rows."""
        # Lightning takes seconds to load.
        from torchope.diagnostics.forecaster import Forecaster, ForecastModule, Windows
        from torchope.training.steps import train

        windows, (goals, mass) = Windows.of(self._data), self._outcomes
        held = (self._held_out[windows.rows] & windows.counted).any(1)
        with seeded(self.seed, self.runtime.device):
            network = Forecaster(known, goals.shape[1], past)
        module = ForecastModule(network, goals, mass, windows.take(~held), windows.take(held), self.seed)
        train(module, self.runtime, name, fingerprint(name, self.seed, network, known, goals))
        return module.misses(module.held_out)[module.held_out.counted]

    def _beats(self, misses: Tensor, others: Tensor) -> bool:
        """In normal log likelihood."""
        variance = ((misses + others).mean(0) / 2).clamp_min(BLUR**2)
        cluster = Clusters.stretches(self._data).among(self._held_out)
        gains = total(((others - misses) / variance).sum(1) / 2, cluster, int(cluster[-1]) + 1)
        return len(gains) >= FOLDS and clearly_gains(gains, len(misses), FIRST)

    def _present(self, data: Transitions) -> Tensor:
        points = self._features.points[data.state] * network_scale(self._features)
        return torch.cat([points, readings(data, Trace(ACTION)).float()], 1)

    @cached_property
    def _known(self) -> Tensor:
        columns = [part.now[:, None] for one in traced(self._data, self.history) for part in one.filled()]
        past = standardised(torch.cat([self._data.reward[:, None][:, :0], *columns], 1))
        return torch.cat([self._present(self._data), past.float()], 1)

    @cached_property
    def _outcomes(self) -> tuple[Tensor, Tensor]:
        """Standardised, and the mass of each."""
        data, (paid, moves) = self._data, outcomes_of(self._data)
        mass = (data.weight * data.outcome_weight)[:, None]
        mass = torch.cat([mass.expand_as(paid), (mass * data.moved[:, None]).expand_as(moves)], 1)
        return soften(standardised(torch.cat([paid, moves], 1))).float(), mass.float()

    @cached_property
    def _features(self) -> GaussianFeatures:
        return as_gaussian(self.representation, self.whole)

    @cached_property
    def _data(self) -> Transitions:
        return self.whole.take(slice(ROWS))

    @cached_property
    def _held_out(self) -> Tensor:
        """Whole windows of the summary's, by the fold of their first rows."""
        from torchope.diagnostics.forecaster import COUNTED

        data = self._data
        first = torch.arange(len(data), device=data.row.device) - data.position % COUNTED
        return Folds.of(data, self.seed, FOLDS).of_row[first] == 0
