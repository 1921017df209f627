"""The simplest form that no richer one beats on held-out trajectories.

Score tests say which richer forms are worth training, so logs that meet the paper's assumptions get one fit.

Each rejected test proposes remedies, and one is taken if its held-out gain beats its standard error. Links
that it no longer needs are dropped, and the tests run again. The chosen form is then trained on all the logs.
Tests that still reject raise `misfit`, unless their own link was tried and gained nothing.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations

from torch import Tensor

from torchope.features.folds import Clusters
from torchope.features.grouping import total
from torchope.latent.form import Form
from torchope.latent.learned import Learned
from torchope.latent.module import log_likelihoods
from torchope.latent.posterior import Posterior
from torchope.latent.search.fitting import Fitter
from torchope.latent.search.identification import Findings, at_the_edge, examine, is_pinned
from torchope.latent.search.remedies import OF_LEVELS, OF_PAST, Remedies, in_order
from torchope.latent.search.score_tests import Rejection, rejections

CLEARLY = 2.5  # standard errors
# A chain costs the square of its levels. Past a few, a test below this gain a row is left to `misfit`.
FEW_LEVELS, WORTH_A_LEVEL = 4, 2e-3
TO_COME = 1 / 3
MOST_TRIALS, MOST_ALTERNATIVES = 24, 3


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


def choose(
    fitter: Fitter, opening: Form, enough: Callable[[Posterior], bool] | None
) -> tuple[Learned, list[Learned], Findings]:
    """The model, other forms that fit about as well if it leaves a test rejected, and its soundness.

    If the first model is a chain that leaves history, and its posterior is `enough`, there is no search.
    """
    search = _Search(fitter, opening)
    if enough and opening.chained:
        left = {test.name: test.gain for test in search.first.rejections}
        if "history" in left and enough(search.first.model.posterior()):
            return search.first.model, [], Findings("structure", [], left=left)
    best = final = search.climb()
    if best is not search.first:
        # A trial's rough training may add rejections, or hide them.
        final = replace(best, model=fitter.fit(best.model.form, best.model))
    left = {test.name: test.gain for test in final.rejections if not search.refutes(test, best)}
    model, alternatives = final.model, search.alternatives(best) if left else []
    for fit in (model, *alternatives):
        plan = fit.network.plan
        signed = plan.can_be_signed and (plan.sparse or at_the_edge(fit, fitter.searched))
        fit.network.plan = replace(plan, signed=signed)
    if model.network.plan.sparse and not model.network.plan.signed:
        left["outcomes"] = 0.0
    findings = replace(examine(model, fitter.searched), left=left)
    # Where labels correct the estimate, they and not other models say how far off it may be.
    return model, [] if findings.identification == "labels" else alternatives, findings


class _Search:
    def __init__(self, fitter: Fitter, opening: Form) -> None:
        self.fitter, self.remedies = fitter, Remedies(fitter.plan, fitter.settings)
        self.held_out = fitter.rows.take(fitter.judging)
        self.stretch = Clusters.stretches(fitter.data).among(fitter.judging)
        self.trials: dict[Form, _Trial] = {}
        self.reached: set[Form] = set()
        self.first = self._judged(fitter.fit(opening))

    def climb(self) -> _Trial:
        guessed = self.first.model.form.links != self.fitter.plan.form.links
        best = self._pruned(self.first) if guessed else self.first
        while len(self.trials) < MOST_TRIALS:
            self.reached.add(best.model.form)
            if (better := next(filter(None, self._mended(best)), None)) is None:
                break
            self.reached.add(better.model.form)
            best = self._pruned(better)
        return best

    def refutes(self, rejection: Rejection, best: _Trial) -> bool:
        """Whether the link that a test asks for was freed, and gained nothing on the held-out rows."""
        form = best.model.form
        freed = self.remedies.linked(rejection, best.rejections, form)
        tried = [self.trials[other] for other in freed if rejection.name in other and other in self.trials]
        return any(trial.fit.sum() <= self.trials.get(form, best).fit.sum() for trial in tried)

    def alternatives(self, best: _Trial) -> list[Learned]:
        others = [trial for form, trial in self.trials.items() if form != best.model.form]
        close = [trial for trial in others if not best.beats(trial, CLEARLY)]
        close.sort(key=lambda trial: -float(trial.fit.sum()))
        return [trial.model for trial in close[:MOST_ALTERNATIVES]]

    def _mended(self, best: _Trial) -> Iterator[_Trial | None]:
        """Each remedy in turn, if it wins. In a chain, other levels cost too much to try before the links.

        Levels that are wrong, and that no others mend, echo in every weaker test. So those are not followed.
        """
        ordered = in_order(best.rejections)
        for rejection in ordered:
            yield self._linked(best, rejection)
            if rejection.name in OF_LEVELS and not (best.model.form.chained or self.refutes(rejection, best)):
                yield self._reshaped(best)
                if rejection is best.rejections[0] and self._beyond_mending(best):
                    return
        costly = best.model.form.chained and len(best.model.network.basis) > FEW_LEVELS
        left = [test for test in ordered if test.name in OF_LEVELS + OF_PAST and not self.refutes(test, best)]
        if any(rejection.gain > costly * WORTH_A_LEVEL for rejection in left):
            yield self._reshaped(best)

    def _beyond_mending(self, best: _Trial) -> bool:
        """Once other levels have been tried. A table's further trials cost so little that they go on."""
        return (
            best.rejections[0].name == "levels"
            and self.remedies.free_levels
            and bool(best.model.network.trunk)
        )

    def _linked(self, best: _Trial, rejection: Rejection) -> _Trial | None:
        forms = self.remedies.linked(rejection, best.rejections, best.model.form)
        trials = (self._trial(form, best.model) for form in forms if form not in self.reached)
        return next((trial for trial in trials if self._wins(trial, best)), None)

    def _reshaped(self, best: _Trial) -> _Trial | None:
        """One more level, or a graded confounder if the tests still ask for more."""
        form, winner = best.model.form, best
        ladder, levels = ([], 3) if form.continuous else ([best], form.levels + 1)
        graded = None if self._graded_has_lost() else self.remedies.graded(form)
        while (richer := self.remedies.levelled(form, levels)) and richer not in self.reached:
            ladder.append(trial := self._completed(richer))
            better = self._wins(trial, winner)
            splinters = better and self._splinters(trial, winner)
            winner = trial if better and not splinters else winner
            levels += 1
            if graded and graded not in self.reached and not (winner is trial and trial.has_its_levels):
                trial, graded = self._completed(graded), None
                winner = trial if self._wins(trial, winner) else winner
            if splinters or (winner is not best and winner.has_its_levels):
                break
            if not _may_catch_up(ladder, winner):
                break
        return None if winner is best else winner

    def _splinters(self, trial: _Trial, best: _Trial) -> bool:
        """Whether a trunk's levels are still too few, and yet more than the proxies can tell apart.

        Such levels follow the shape of the noise. They are no better a confounder than fewer that are pinned.
        """
        sample = self.fitter.searched
        costly = bool(trial.model.network.trunk) and not trial.has_its_levels
        return costly and not is_pinned(trial.model, sample) and is_pinned(best.model, sample)

    def _completed(self, form: Form) -> _Trial:
        """From a first guess, and with the links within a row if it asks more for those than for levels."""
        trial = self._trial(form, None)
        asked = {*OF_LEVELS} - {"levels"} if form.continuous else {*OF_LEVELS}
        test = next((test for test in in_order(trial.rejections) if test.name in asked), None)
        return (test and self._linked(trial, test)) or trial

    def _graded_has_lost(self) -> bool:
        return any(
            other.model.form.continuous and not one.model.form.continuous and one.beats(other, CLEARLY)
            for one, other in permutations(self.trials.values(), 2)
        )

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
            simpler = best.model.form.without(link)
            fixed = link in self.fitter.plan.form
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
    before, last, first = (float(trial.fit.sum()) for trial in (*ladder[-2:], winner))
    return first - last < TO_COME * (last - before)
