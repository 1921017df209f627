"""The stage that finds the confounder's posterior, from whichever source the settings name."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from torchope.base.errors import TorchopeError
from torchope.base.runtime import Runtime
from torchope.base.settings import NO_ORACLE, Settings
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.latent.columns.plan import make_plan
from torchope.latent.form import Form
from torchope.latent.known import given_posterior, no_posterior, oracle_posterior, propensity_posterior
from torchope.latent.learned import Learned
from torchope.latent.posterior import Posterior
from torchope.latent.search.identification import Findings
from torchope.latent.search.opening import opening_form
from torchope.training.progress import Progress
from torchope.worlds import Oracle


@dataclass(frozen=True, eq=False)
class Confounder:
    posterior: Posterior
    levels: tuple | None  # their names, if they have any
    findings: Findings
    learned: Learned | None = None
    alternatives: list[Learned] = field(default_factory=list)  # other forms that fit about as well


def find_confounder(
    data: Transitions,
    features: Representation,
    settings: Settings,
    runtime: Runtime,
    oracle: Oracle | None,
    opening: Form | None = None,
    enough: Callable[[Posterior], bool] | None = None,
) -> Confounder:
    """A search starts from the kind and the links of `opening`. See `choose` for `enough`."""
    seed, names = settings.seed, data.evidence.label_names
    known = Findings(settings.latent, [])
    if settings.latent == "none":
        return Confounder(no_posterior(data, features, seed), names, known)
    if settings.latent == "given":
        return Confounder(given_posterior(data, features, seed), data.evidence.posterior_levels, known)
    if settings.latent == "oracle":
        if oracle is None:
            raise TorchopeError(NO_ORACLE)
        return Confounder(oracle_posterior(oracle, data), oracle.levels, known)
    if data.evidence.propensity is not None and settings.latent != "bridge":
        return Confounder(propensity_posterior(data, features, seed), None, Findings("propensity", []))
    if needs_the_bridge(data, settings):
        return left_to_the_bridge(data, features, seed)

    # Lightning takes seconds to load, and only this path trains.
    from torchope.latent.search.choosing import choose
    from torchope.latent.search.fitting import Fitter

    plan = make_plan(data, features, settings)
    if "encoder" in runtime.networks:
        plan = replace(plan, form=replace(plan.form, bumps=None))
    opening = (
        replace(opening, bumps=plan.form.bumps) if opening else opening_form(plan, data, features, settings)
    )
    with Progress("latent model", runtime.progress) as progress:
        learned, alternatives, findings = choose(
            Fitter(plan, data, features, settings, runtime, progress), opening, enough
        )
    named = plan.labelled and not learned.form.continuous
    return Confounder(learned.posterior(), names if named else None, findings, learned, alternatives)


def left_to_the_bridge(data: Transitions, features: Representation, seed: int) -> Confounder:
    return Confounder(no_posterior(data, features, seed), data.evidence.label_names, Findings("bridge", []))


def needs_the_bridge(data: Transitions, settings: Settings) -> bool:
    """Beside the outcome proxies, a latent model needs labels, or two proxies of which one has no role."""
    if settings.latent != "neural" or not settings.outcome_proxies or data.evidence.labels is not None:
        return settings.latent == "bridge"
    others = {column.name for column in data.evidence.proxy_columns} - {*settings.outcome_proxies}
    return len(others) < 2 or others <= {*settings.action_proxies}
