"""The order of a fit: what the state lacks, which is the past and the step, and then the confounder.

Both are looked for with the confounder ignored, which costs little. Only where a confounder that lasts may be
behind what was found is that fitted first, and the logs are asked again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

from torch import Tensor

from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.diagnostics.foresight import Foresight
from torchope.diagnostics.history import find_history, habits, proxies_remember
from torchope.diagnostics.steps import find_clock, is_course
from torchope.features.clock import Clock, clocked
from torchope.features.encoding import Encoding, features_of, learn_encoding
from torchope.features.history import ACTION, LABELS, POSTERIOR, PROXIES, Trace, traced
from torchope.features.representation import Representation
from torchope.features.transitions import Transitions
from torchope.features.widening import widened
from torchope.latent.confounder import Confounder, find_confounder, needs_the_bridge
from torchope.latent.form import Form
from torchope.latent.posterior import Posterior
from torchope.logs import Logs
from torchope.model.fitted import Fitted
from torchope.model.proximal import Proximal
from torchope.worlds import Oracle


@dataclass(frozen=True, eq=False)
class _States:
    data: Transitions
    encoding: Encoding | None
    features: Representation
    history: tuple[Trace, ...] = ()
    clock: Clock | None = None

    @classmethod
    def of(
        cls, data: Transitions, seed: int, history: tuple[Trace, ...] = (), clock: Clock | None = None
    ) -> "_States":
        data = clocked(widened(data, traced(data, history)), clock)
        encoding = learn_encoding(data, seed)
        return cls(data, encoding, features_of(data, encoding), history, clock)


def fit_logs(
    logs: Logs, data: Transitions, settings: Settings, runtime: Runtime, oracle: Oracle | None
) -> Fitted:
    plain, signs = _States.of(data, settings.seed), _signs(data, settings)
    # A row's periods have their own memory in the state.
    looking, sides = logs._periods is None, _sides(plain, settings)

    @cache
    def lacking(posterior: Posterior | None) -> tuple[tuple[Trace, ...], Clock | None]:
        history = find_history(data, plain.features, posterior, signs, sides=sides) if looking else ()
        return history, find_clock(data, plain.features, posterior)

    def fitted(
        states: _States, opening: Form | None, enough: Callable[[Posterior], bool] | None
    ) -> Confounder:
        return find_confounder(states.data, states.features, settings, runtime, oracle, opening, enough)

    def foresight(history: tuple[Trace, ...]) -> Foresight:
        return Foresight(data, plain.features, history, settings.seed, runtime)

    (history, clock), confounder = lacking(None), None
    remembering, first = settings.history == "auto", foresight(history)
    habit: tuple[Trace, ...] = ()
    # A table's features miss nothing, and for a dose no check of overlap reads a habit.
    if history and not data.discrete and first.stands_in:
        history, looking = (), False
        habit = habits(data, plain.features) if data.dose is None and Trace(ACTION) in first.history else ()
        lacking.cache_clear()
    if (history or clock) and _may_be_hidden(plain, clock, settings, signs):
        confounder = fitted(plain, None, lambda posterior: remembering and bool(lacking(posterior)[0]))
        posterior = confounder.posterior
        history = lacking(posterior)[0] * _may_forget(confounder)
        # A confounder that lasts may only be settling, and a logger may change how it uses what it sees.
        if posterior.carried_levels > 1 or posterior.propensities_logged:
            clock = lacking(posterior)[1]
    own = "history" in runtime.networks
    if remembering and looking and (own or not (data.discrete or needs_the_bridge(data, settings))):
        history += (first if history == first.history else foresight(history)).summary(signs == PROXIES)
    states = _completed(plain, (history or habit) * remembering, clock, settings, signs)
    if confounder is None or states is not plain:
        learned = confounder and confounder.learned
        confounder = fitted(states, learned.form if learned else None, None)
    left = (
        find_history(states.data, states.features, confounder.posterior, signs, states.history, sides)
        if history and _may_forget(confounder)
        else ()
    )
    fit = Fitted(logs, settings, states.data, states.encoding, states.features, confounder, states.clock)
    return replace(fit, history=states.history, forgotten=left)


def _signs(data: Transitions, settings: Settings) -> str | None:
    """What best tells of earlier confounders. Whatever it misses, earlier actions pass off as their own."""
    evidence = data.evidence
    if settings.latent == "given" and evidence.posterior is not None:
        return POSTERIOR
    if settings.latent == "neural" and evidence.labels is not None and not evidence.labels.isnan().any():
        return LABELS
    return PROXIES if settings.latent != "none" and evidence.proxy_columns else None


def _may_forget(confounder: Confounder) -> bool:
    """A learned chain's q leaves a past in whatever it does not read, so its score test must agree."""
    learned = confounder.learned
    return learned is None or not learned.form.chained or "history" in confounder.findings.left


def _sides(plain: _States, settings: Settings) -> tuple[Tensor, Tensor] | None:
    """W and Z, where the bridge alone must tell a confounder that lasts from a memory."""
    data, features = plain.data, plain.features
    proximal = (
        Proximal.of(data, features, settings)
        if needs_the_bridge(data, settings) and data.follows.any()
        else None
    )
    if proximal is None or not proxies_remember(data, features):
        return None
    stage = proximal.stages[0][1]
    return stage.outcome.values[:, 1:], stage.action.values[:, 1:]


def _may_be_hidden(plain: _States, clock: Clock | None, settings: Settings, signs: str | None) -> bool:
    """Whether the confounder's posterior could explain what the past or the step foretells."""
    data = plain.data
    if settings.latent == "none" or needs_the_bridge(data, settings) or (clock and is_course(data, clock)):
        return False
    known = settings.latent != "neural" or data.evidence.propensity is not None
    return (
        known
        or signs != PROXIES
        or settings.lasts in (True, "trait")
        or proxies_remember(data, plain.features)
    )


def _completed(
    plain: _States, history: tuple[Trace, ...], clock: Clock | None, settings: Settings, signs: str | None
) -> _States:
    data, seed, states = plain.data, settings.seed, plain
    measured = bool(history) and not widened(data, traced(data, history)).discrete
    if measured and settings.needs_table:
        history = ()
    if history:
        if signs and measured:
            # An earlier action tells of the hidden cause that drew it, so it must not come alone.
            history = tuple(dict.fromkeys([*history, Trace(signs, max(trace.rate for trace in history))]))
        states = _States.of(data, seed, history)
        # While a memory fills, outcomes seem to depend on the step.
        clock = clock and find_clock(states.data, states.features)
    return _States.of(data, seed, history, clock) if clock else states
