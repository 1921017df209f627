"""The richer forms that could answer a rejected score test, as far as the settings leave them open."""

from dataclasses import dataclass, replace

from torchope.base.settings import LINKS, MAX_LEVELS, Settings
from torchope.latent.columns.plan import Plan
from torchope.latent.form import FEW_BUMPS, Form
from torchope.latent.search.score_tests import Rejection

OF_STATE = ("curves", "follows_state", "proxies_read_state")
# A missing level shows as any of these too.
OF_LEVELS = ("proxies_share_errors", "proxies_sway", "reward_follows_move", "levels")
OF_PAST = ("lasts", "errors_last", "history")
LEVELS_FIRST = 2  # a link is tried before more levels only if its test is this much the stronger
FAINT = 0.1  # of the strongest test. A weaker one may be only its echo
# Links that may answer a test besides the one of its name.
_OTHER_LINKS = {"errors_last": ("lasts",), "history": ("lasts", "follows_action")}


def in_order(rejections: list[Rejection]) -> list[Rejection]:
    """What lies within a row is cheap to mend before the model is a chain, and the state's links first."""

    def place(rejection: Rejection) -> tuple[bool, bool, float]:
        gain = rejection.gain * (LEVELS_FIRST if rejection.name == "levels" else 1)
        early = rejection.gain > FAINT * rejections[0].gain
        return not (early and rejection.name in OF_STATE), not (early and rejection.name in OF_LEVELS), -gain

    return sorted(rejections, key=place)


@dataclass(frozen=True)
class Remedies:
    plan: Plan
    settings: Settings

    def linked(self, rejection: Rejection, rejections: list[Rejection], form: Form) -> list[Form]:
        """With one more link, or with all those of its sort that `rejections` ask for."""
        name = rejection.name
        if name == "curves":
            return [replace(form, bumps=None if form.bumps else FEW_BUMPS)]
        # A confounder of the wrong shape passes for any of these links, so it is tried first.
        forms = [replace(form, bent=True)] * (name in OF_LEVELS and form.continuous and not form.bent)
        if name == "levels":
            return forms
        sort = OF_LEVELS if name in OF_LEVELS else ("follows_state", "follows_action") * form.chained
        together = [other.name for other in rejections if other is rejection or {other.name, name} <= {*sort}]
        for names in (together, *zip(_OTHER_LINKS.get(name, ()))):
            links = [link for link in names if link not in form and self._is_open(link, form)]
            # A trait that follows anything is no trait.
            moving = any(link.startswith("follows") for link in links)
            forms += [replace(form, trait=form.trait and not moving).adding(*links)] * bool(links)
        if name == "proxies_sway" and name in form and not (form.continuous or form.all_sway):
            forms.append(replace(form, all_sway=True))
        return forms

    def levelled(self, form: Form, levels: int) -> Form | None:
        free = self.free_levels and self.settings.kind != "continuous" and levels <= MAX_LEVELS
        return replace(self._bare(form), continuous=False, bent=False, levels=levels) if free else None

    def graded(self, form: Form) -> Form | None:
        free = self.free_levels and self.settings.kind == "auto" and not form.continuous
        return replace(self._bare(form), continuous=True, levels=2) if free else None

    @property
    def free_levels(self) -> bool:
        return not self.plan.labelled and self.settings.levels == "auto"

    def _bare(self, form: Form) -> Form:
        """Without the links that may have stood in for a missing level."""
        return form.without(*(link for link in OF_LEVELS if link not in self.plan.form))

    def _is_open(self, link: str, form: Form) -> bool:
        if form.trait and link.startswith("follows") and self.settings.lasts != "auto":
            return False
        return link in LINKS and getattr(self.settings, link) == "auto" and self.plan.allows(link)
