"""What the logs say of Γ itself, whatever the policy: strengths to judge it by, and whether it may apply."""

from dataclasses import dataclass

from torchope.diagnostics.sway import ROWS, actions_recur, column_strength, confounder_strength
from torchope.features.encoding import state_features
from torchope.features.grouping import subsample
from torchope.features.transitions import transitions_of
from torchope.latent.known import no_posterior
from torchope.model.fitted import Fitted

SHOWN_COLUMNS, FEW_CHANCES = 5, 100_000


@dataclass(frozen=True)
class Scale:
    columns: list[tuple[str, float]]  # the logged ones that sway the action most
    confounder: float | None
    lasting: bool  # something hidden carries over from step to step, so that the bounds may not hold

    @classmethod
    def of(cls, fitted: Fitted) -> "Scale":
        persistence = fitted.persistence
        lasting = (
            fitted.posterior.carried_levels > 1
            or fitted.logs._periods is not None  # whatever swayed a row's action lasts through its periods
            or (persistence is not None and persistence.found)
            or _actions_recur(fitted)
        )
        return cls(_columns(fitted), _confounder(fitted), lasting)


def _actions_recur(fitted: Fitted) -> bool:
    """Beyond the logs' own state. A habit that history explains may as well be a hidden cause that lasts."""
    if not fitted.history:
        return actions_recur(fitted.data, fitted.naive.posterior.behaviour[:, 0])
    data, seed = transitions_of(fitted.logs, fitted.data.row.device), fitted.settings.seed
    return actions_recur(data, no_posterior(data, state_features(data, seed), seed).behaviour[:, 0])


def _columns(fitted: Fitted) -> list[tuple[str, float]]:
    data = fitted.data.take(subsample(len(fitted.data), ROWS, 0, fitted.data.row.device))
    columns = list(zip(fitted.logs._coded.state_columns, data.states[data.state].T, strict=False))
    if data.evidence.proxies is not None:
        columns += zip(data.evidence.proxy_columns, data.evidence.proxies[data.row].T, strict=True)
    found = [
        (column.name, column_strength(values, not column.categories, data.action, data.actions))
        for column, values in columns
    ]
    return sorted(found, key=lambda pair: -pair[1])[:SHOWN_COLUMNS]


def _confounder(fitted: Fitted) -> float | None:
    data, posterior = fitted.data, fitted.posterior
    if len(posterior.prior) == 1:
        return None
    rows = subsample(len(data), FEW_CHANCES // posterior.behaviour[0].numel() + 1, 0, data.row.device)
    state = data.state[rows]
    behaviour = posterior.behaviour[state]
    if posterior.follows_state:
        return confounder_strength(
            behaviour, fitted.naive.posterior.behaviour[state, 0], posterior.full[rows]
        )
    return confounder_strength(behaviour, posterior.prior @ behaviour, posterior.full[rows])
