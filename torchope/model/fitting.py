"""From logs and settings to everything that knows no policy."""

from typing import Any

from torchope.base.errors import TorchopeError
from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.features.encoding import features_of, learn_encoding
from torchope.features.transitions import Transitions, transitions
from torchope.latent.identification import Findings
from torchope.latent.known import given_posterior, no_posterior, oracle_posterior
from torchope.logs import Logs
from torchope.model.fitted import Fitted


def fit_logs(logs: Logs, settings: Settings, runtime: Runtime, oracle: Any = None) -> Fitted:
    rows = logs._rows
    data = transitions(rows, runtime.device)
    check_objective(data, settings)
    encoding = learn_encoding(data, settings.seed)
    features = features_of(data, encoding)
    common = (logs, settings, data, encoding, features)
    names = rows.label_names
    if settings.latent == "none":
        return Fitted(*common, no_posterior(data, features, settings.seed), names, Findings("none", []))
    if settings.latent == "given":
        posterior = given_posterior(rows, data, features, settings.seed)
        return Fitted(*common, posterior, rows.posterior_levels, Findings("given", []))
    if settings.latent == "oracle":
        if oracle is None:
            raise TorchopeError(
                "latent=oracle needs a simulated world. For your own posterior, add posterior_* columns to "
                "the logs and use latent=given."
            )
        return Fitted(*common, oracle_posterior(oracle, data), oracle.levels, Findings("oracle", []))

    # Lightning takes seconds to load, and only this path trains.
    from torchope.latent.learning import Learner

    learned, rivals, findings = Learner(data, rows, features, settings, runtime).learn()
    levels = names if learned.network.plan.labelled else None
    return Fitted(*common, learned.posterior(), levels, findings, learned, rivals)


def check_objective(data: Transitions, settings: Settings) -> None:
    if settings.objective == "episode" and not data.terminal.any():
        raise TorchopeError(
            "objective=episode needs episodes that end, and no row of these logs is terminal. Mark the "
            "endings in a `terminal` column, or use objective=average or objective=discounted."
        )
    if settings.baselines and not (data.discrete and settings.objective == "average"):
        raise TorchopeError(
            "The paper's baselines need states that are categories, and objective=average. "
            "Set baselines=false."
        )
