"""The stage that finds the confounder's posterior, from whichever source the settings name."""

from dataclasses import dataclass, field

from torchope.base.errors import TorchopeError
from torchope.base.runtime import Runtime
from torchope.base.settings import NO_ORACLE, Settings
from torchope.features.kernels import Features
from torchope.features.transitions import Transitions
from torchope.latent.known import given_posterior, no_posterior, oracle_posterior, propensity_posterior
from torchope.latent.learned import Learned
from torchope.latent.posterior import Posterior
from torchope.latent.search.identification import Findings
from torchope.worlds import Oracle


@dataclass(frozen=True, eq=False)
class Confounder:
    posterior: Posterior
    levels: tuple | None  # their names, if they have any
    findings: Findings
    learned: Learned | None = None
    alternatives: list[Learned] = field(default_factory=list)  # other forms that fit about as well


def find_confounder(
    data: Transitions, features: Features, settings: Settings, runtime: Runtime, oracle: Oracle | None
) -> Confounder:
    names, known = data.evidence.label_names, Findings(settings.latent, [])
    if settings.latent == "none":
        return Confounder(no_posterior(data, features, settings.seed), names, known)
    if settings.latent == "given":
        return Confounder(
            given_posterior(data, features, settings.seed), data.evidence.posterior_levels, known
        )
    if settings.latent == "oracle":
        if oracle is None:
            raise TorchopeError(NO_ORACLE)
        return Confounder(oracle_posterior(oracle, data), oracle.levels, known)
    if data.evidence.propensity is not None:
        return Confounder(
            propensity_posterior(data, features, settings.seed), None, Findings("propensity", [])
        )

    # Lightning takes seconds to load, and only this path trains.
    from torchope.latent.search.learning import learn

    learned, alternatives, findings = learn(data, features, settings, runtime)
    return Confounder(
        learned.posterior(),
        names if learned.network.plan.labelled and not learned.form.continuous else None,
        findings,
        learned,
        alternatives,
    )
