"""The simplest form that no richer one beats on held-out trajectories.

Score tests say which richer forms are worth training, so logs that meet the paper's assumptions get one fit.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from torchope.base.settings import LINKS, MAX_LEVELS
from torchope.features.grouping import total
from torchope.latent.form import Form
from torchope.latent.learned import Learned
from torchope.latent.module import log_likelihoods
from torchope.latent.search.fitting import Fitter
from torchope.latent.search.residuals import Sign, signs

CLEARLY = 2.5  # standard errors
TO_COME = 1 / 3
MOST_TRIALS, MOST_RIVALS = 24, 3
# What else may explain a sign, after the link of its own name. "levels" is another kind, or one more level.
REMEDIES = {
    "proxies_share_errors": ("levels",),
    "proxies_sway": ("levels",),
    "reward_follows_move": ("levels",),
    "lasts": ("levels",),
    "errors_last": ("lasts", "levels"),
    "history": ("lasts", "follows_action", "levels"),
}
OF_LEVELS = ("proxies_share_errors", "proxies_sway", "reward_follows_move", "levels")
# These are cheap to mend before the model is a chain, and do not depend on whether it is one.
WITHIN_ROW = ("follows_state", "proxies_read_state", *OF_LEVELS)


@dataclass(frozen=True, eq=False)
class Choice:
    model: Learned
    left: list[Sign]  # what it still does not explain
    rivals: list[Learned]  # if anything is left, other forms that fit about as well


@dataclass(frozen=True, eq=False)
class _Trial:
    model: Learned
    fit: Tensor  # the log likelihood of each held-out stretch
    fitter: Fitter

    @cached_property
    def signs(self) -> list[Sign]:
        return signs(self.model, self.fitter.features, self.fitter.searched)

    def beats(self, other: "_Trial", errors: float = 1.0) -> bool:
        gain = self.fit - other.fit
        return len(gain) > 2 and float(gain.sum()) > errors * float(gain.std()) * len(gain) ** 0.5


def choose(fitter: Fitter) -> Choice:
    search = _Search(fitter)
    best = search.climb()
    model = best.model if best is search.first else fitter.fit(best.model.form, best.model)
    # What a trial leaves may be only its rough training.
    left = (
        best.signs
        if best is search.first or not best.signs
        else signs(model, fitter.features, fitter.searched)
    )
    left = [sign for sign in left if not search.refutes(sign, best)]
    return Choice(model, left, search.rivals(best) if left else [])


class _Search:
    def __init__(self, fitter: Fitter) -> None:
        self.fitter, self.settings, self.plan = fitter, fitter.settings, fitter.plan
        self.held_out = fitter.rows.take(fitter.judging)
        self.stretch = fitter.data.stretches[fitter.judging].unique_consecutive(return_inverse=True)[1]
        self.trials: dict[Form, _Trial] = {}
        self.reached: set[Form] = set()
        self.first = self._judged(fitter.fit(self.plan.form))

    def climb(self) -> _Trial:
        best = self.first
        while True:
            self.reached.add(best.model.form)
            ordered = sorted(best.signs, key=lambda sign: sign.name not in WITHIN_ROW)
            better = next(filter(None, (self._mended(best, sign) for sign in ordered)), None)
            if better is None:
                return best
            self.reached.add(better.model.form)
            best = self._pruned(better)

    def remedies(self, sign: Sign, form: Form) -> list[Form]:
        """Those that the settings leave open, the simplest first."""
        forms = []
        for name in (sign.name, *REMEDIES.get(sign.name, ())):
            if name == "levels":
                forms += self._other_levels(form)
            elif name in LINKS and name not in form and self._is_open(name):
                # A trait that follows anything is no trait.
                moves = form.trait and name.startswith("follows")
                forms += [replace(form, trait=form.trait and not moves).adding(name)] * (
                    not moves or self._is_open("lasts")
                )
        return forms

    def trial(self, form: Form, start: Learned | None) -> _Trial:
        if form not in self.trials:
            self.trials[form] = self._judged(self.fitter.fit(form, start, trial=True))
        return self.trials[form]

    def refutes(self, sign: Sign, best: _Trial) -> bool:
        """Whether the link that a sign asks for was freed, and gained nothing on the held-out rows."""
        form = best.model.form
        freed = self.trials.get(form.adding(sign.name)) if sign.name not in form else None
        return freed is not None and bool(freed.fit.sum() <= self.trials.get(form, best).fit.sum())

    def rivals(self, best: _Trial) -> list[Learned]:
        close = [
            own
            for form, own in self.trials.items()
            if form != best.model.form and not best.beats(own, CLEARLY)
        ]
        return [own.model for own in sorted(close, key=lambda own: -float(own.fit.sum()))[:MOST_RIVALS]]

    def _mended(self, best: _Trial, sign: Sign) -> _Trial | None:
        winner, form, ladder = best, best.model.form, [best]
        for remedy in (remedies := self.remedies(sign, form)):
            if remedy in self.reached or len(self.trials) >= MOST_TRIALS:
                continue
            alike = (remedy.continuous, remedy.levels) == (form.continuous, form.levels)
            trial = self.trial(remedy, best.model if alike else None)
            # The first model has seen the held-out rows and had less training, so a refit stands in.
            if trial.beats(self.trial(form, best.model) if winner is self.first else winner):
                winner = trial
            ladder += [trial] * (not alike and not remedy.continuous)
            if winner.model.form.continuous and not alike and _may_catch_up(ladder, winner):
                remedies.append(replace(ladder[-1].model.form, levels=ladder[-1].model.form.levels + 1))
            # A link can stand in for a missing level, but then leaves other signs of it.
            elif winner is trial and not (
                sign.name in OF_LEVELS and any(own.name in OF_LEVELS for own in trial.signs)
            ):
                break
        return None if winner is best else winner

    def _other_levels(self, form: Form) -> list[Form]:
        if self.plan.labelled or self.settings.levels != "auto":
            return []
        forms = []
        if self.settings.kind != "continuous" and (levels := self._next_levels(form)) <= MAX_LEVELS:
            forms.append(replace(form, continuous=False, levels=levels))
        if self.settings.kind == "auto" and not form.continuous and not self._was_beaten():
            # The sway is asked for again if it is needed, once it is known which proxy has none.
            graded = replace(form, continuous=True, levels=2)
            forms.append(graded if "proxies_sway" in self.plan.form else graded.without("proxies_sway"))
        return forms

    def _was_beaten(self) -> bool:
        """Whether a graded confounder has lost to levels in a form that was otherwise the same."""
        return any(
            one.continuous
            and not other.continuous
            and one.links == other.links
            and other.levels > 2
            and self.trials[other].beats(self.trials[one], CLEARLY)
            for one in self.trials
            for other in self.trials
        )

    def _next_levels(self, form: Form) -> int:
        if not form.continuous:
            return form.levels + 1
        return max((other.levels for other in self.trials if not other.continuous), default=2) + 1

    def _pruned(self, best: _Trial) -> _Trial:
        """Without the links that it no longer needs. The other weights stay as they are."""
        form = best.model.form
        for link in form.links:
            if link in self.plan.form or (form.trait and link == "lasts"):
                continue
            if (
                simpler := best.model.form.without(link)
            ) not in self.reached and simpler.chained == form.chained:
                trial = self._judged(self.fitter.untrained(simpler, best.model))
                best = best if best.beats(trial) else trial
        form = best.model.form
        if "lasts" in form and self.settings.lasts == "auto" and form.as_trait() not in self.reached:
            # A chance of staying near 1 would have the long run turn on changes that the logs hardly show.
            trial = self._judged(self.fitter.untrained(form.as_trait(), best.model))
            best = best if best.beats(trial, CLEARLY) else trial
        return best

    def _is_open(self, link: str) -> bool:
        return getattr(self.settings, link) == "auto" and self.plan.allows(link)

    def _judged(self, model: Learned) -> _Trial:
        fits = log_likelihoods(model.network, self.held_out)
        return _Trial(model, total(fits, self.stretch, int(self.stretch[-1]) + 1), self.fitter)


def _may_catch_up(ladder: list[_Trial], winner: _Trial) -> bool:
    """Whether more levels may yet beat a graded confounder, if they gain a share of what the last one did."""
    if len(ladder) < 2 or ladder[0] is winner or ladder[-1].model.form.levels == MAX_LEVELS:
        return False
    before, last, first = (float(own.fit.sum()) for own in (*ladder[-2:], winner))
    return first - last < TO_COME * (last - before)
