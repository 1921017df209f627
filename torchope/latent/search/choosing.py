"""The simplest form that no richer one beats on held-out trajectories.

Score tests say which richer forms are worth training, so logs that meet the paper's assumptions get one fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torchope.features.folds import Clusters
from torchope.features.grouping import total
from torchope.latent.form import Form
from torchope.latent.learned import Learned
from torchope.latent.module import log_likelihoods
from torchope.latent.search.fitting import Fitter
from torchope.latent.search.remedies import OF_LEVELS, OF_PAST, Remedies, in_order
from torchope.latent.search.score_tests import Rejection, rejections

CLEARLY = 2.5  # standard errors
# A chain costs the square of its levels. Past a few, a sign below this gain a row is left to `misfit`.
FEW_LEVELS, WORTH_A_LEVEL = 4, 2e-3
TO_COME = 1 / 3
MOST_TRIALS, MOST_ALTERNATIVES = 24, 3


@dataclass(frozen=True, eq=False)
class Choice:
    model: Learned
    left: list[Rejection]  # what it still does not explain
    alternatives: list[Learned]  # if anything is left, other forms that fit about as well


@dataclass(frozen=True, eq=False)
class _Trial:
    model: Learned
    fit: Tensor  # the log likelihood of each held-out stretch
    fitter: Fitter

    @cached_property
    def rejections(self) -> list[Rejection]:
        return rejections(self.model, self.fitter.features, self.fitter.searched)

    @property
    def has_its_levels(self) -> bool:
        return not any(rejection.name in OF_LEVELS for rejection in self.rejections)

    def beats(self, other: "_Trial", errors: float = 1.0) -> bool:
        gain = self.fit - other.fit
        return len(gain) > 2 and float(gain.sum()) > errors * float(gain.std()) * len(gain) ** 0.5


def choose(fitter: Fitter) -> Choice:
    search = _Search(fitter)
    best = search.climb()
    model = best.model if best is search.first else fitter.fit(best.model.form, best.model)
    # A trial's rough training may add signs, or hide them.
    left = best.rejections if best is search.first else rejections(model, fitter.features, fitter.searched)
    left = [rejection for rejection in left if not search.refutes(rejection, best)]
    return Choice(model, left, search.alternatives(best) if left else [])


class _Search:
    def __init__(self, fitter: Fitter) -> None:
        self.fitter, self.remedies = fitter, Remedies(fitter.plan, fitter.settings)
        self.held_out = fitter.rows.take(fitter.judging)
        self.stretch = Clusters.stretches(fitter.data).among(fitter.judging)
        self.trials: dict[Form, _Trial] = {}
        self.reached: set[Form] = set()
        self.first = self._judged(fitter.fit(fitter.plan.form))

    def climb(self) -> _Trial:
        best = self.first
        while len(self.trials) < MOST_TRIALS:
            self.reached.add(best.model.form)
            if (better := next(filter(None, self._mended(best)), None)) is None:
                break
            self.reached.add(better.model.form)
            best = self._pruned(better)
        return best

    def refutes(self, rejection: Rejection, best: _Trial) -> bool:
        """Whether the link that a sign asks for was freed, and gained nothing on the held-out rows."""
        form = best.model.form
        tried = [
            self.trials.get(own)
            for own in self.remedies.linked(rejection, best.rejections, form)
            if rejection.name in own
        ]
        return any(own and own.fit.sum() <= self.trials.get(form, best).fit.sum() for own in tried)

    def alternatives(self, best: _Trial) -> list[Learned]:
        close = [
            own
            for form, own in self.trials.items()
            if form != best.model.form and not best.beats(own, CLEARLY)
        ]
        return [own.model for own in sorted(close, key=lambda own: -float(own.fit.sum()))[:MOST_ALTERNATIVES]]

    def _mended(self, best: _Trial) -> Iterator[_Trial | None]:
        """Each remedy in turn, if it wins. In a chain, other levels cost too much to try before the links."""
        ordered = in_order(best.rejections)
        for rejection in ordered:
            yield self._linked(best, rejection)
            if rejection.name in OF_LEVELS and not (best.model.form.chained or self.refutes(rejection, best)):
                yield self._reshaped(best)
        costly = best.model.form.chained and len(best.model.network.basis) > FEW_LEVELS
        left = [
            rejection
            for rejection in ordered
            if rejection.name in OF_LEVELS + OF_PAST and not self.refutes(rejection, best)
        ]
        if any(rejection.gain > costly * WORTH_A_LEVEL for rejection in left):
            yield self._reshaped(best)

    def _linked(self, best: _Trial, rejection: Rejection) -> _Trial | None:
        forms = self.remedies.linked(rejection, best.rejections, best.model.form)
        trials = (self._trial(form, best.model) for form in forms if form not in self.reached)
        return next((trial for trial in trials if self._wins(trial, best)), None)

    def _reshaped(self, best: _Trial) -> _Trial | None:
        """One more level, or a graded confounder if that leaves signs of more."""
        form, winner = best.model.form, best
        ladder = [] if form.continuous else [best]
        levels = 3 if form.continuous else form.levels + 1
        graded = None if self._graded_has_lost() else self.remedies.graded(form)
        while (richer := self.remedies.levelled(form, levels)) and richer not in self.reached:
            ladder.append(trial := self._completed(richer))
            winner, levels = trial if self._wins(trial, winner) else winner, levels + 1
            if graded and graded not in self.reached and not (winner is trial and trial.has_its_levels):
                trial, graded = self._completed(graded), None
                winner = trial if self._wins(trial, winner) else winner
            if (winner is not best and winner.has_its_levels) or not _may_catch_up(ladder, winner):
                break
        return None if winner is best else winner

    def _completed(self, form: Form) -> _Trial:
        """From a first guess, and with the links within a row if it asks more for those than for levels."""
        trial = self._trial(form, None)
        asked = [name for name in OF_LEVELS if name != "levels" or not form.continuous]
        rejection = next(
            (rejection for rejection in in_order(trial.rejections) if rejection.name in asked), None
        )
        return (rejection and self._linked(trial, rejection)) or trial

    def _graded_has_lost(self) -> bool:
        fits = {
            kind: [own for form, own in self.trials.items() if form.continuous == kind]
            for kind in (True, False)
        }
        return any(one.beats(other, CLEARLY) for one in fits[False] for other in fits[True])

    def _wins(self, trial: _Trial, best: _Trial) -> bool:
        # The first model has seen the held-out rows and had less training, so a refit stands in.
        return trial.beats(self._trial(best.model.form, best.model) if best is self.first else best)

    def _trial(self, form: Form, start: Learned | None) -> _Trial:
        if form not in self.trials:
            self.trials[form] = self._judged(self.fitter.fit(form, start, trial=True))
        return self.trials[form]

    def _pruned(self, best: _Trial) -> _Trial:
        """Without the links that it no longer needs. The other weights stay as they are."""
        form = best.model.form
        for link in form.links:
            simpler, fixed = best.model.form.without(link), link in self.fitter.plan.form
            if not fixed and simpler not in self.reached and simpler.chained == form.chained:
                trial = self._judged(self.fitter.untrained(simpler, best.model))
                best = best if best.beats(trial) else trial
        form = best.model.form
        if "lasts" in form and self.fitter.settings.lasts == "auto" and form.as_trait() not in self.reached:
            # A chance of staying near 1 would have the long run turn on changes that the logs hardly show.
            trial = self._judged(self.fitter.untrained(form.as_trait(), best.model))
            best = best if best.beats(trial, CLEARLY) else trial
        return best

    def _judged(self, model: Learned) -> _Trial:
        fits = log_likelihoods(model.network, self.held_out)
        return _Trial(model, total(fits, self.stretch, int(self.stretch[-1]) + 1), self.fitter)


def _may_catch_up(ladder: list[_Trial], winner: _Trial) -> bool:
    """Whether more levels may yet beat a graded confounder, if they gain a share of what the last one did."""
    if len(ladder) < 2 or not winner.model.form.continuous:
        return winner.model.form.continuous
    before, last, first = (float(own.fit.sum()) for own in (*ladder[-2:], winner))
    return first - last < TO_COME * (last - before)
