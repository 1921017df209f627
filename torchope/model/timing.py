"""Fitting with the step in the state where the logs ask for that, and what a result says of steps."""

from collections.abc import Iterator

from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.diagnostics.steps import find_clock, is_course
from torchope.features.clock import Clock, clocked
from torchope.features.encoding import features_of, learn_encoding
from torchope.features.transitions import Transitions
from torchope.latent.confounder import find_confounder
from torchope.logs import Logs
from torchope.model.fitted import Fitted
from torchope.results.wording import listed
from torchope.worlds import Oracle

_NAMES = {"endings": "endings", "rewards": "rewards", "moves": "next states"}


def fit_in_time(
    logs: Logs, data: Transitions, settings: Settings, runtime: Runtime, oracle: Oracle | None
) -> Fitted:
    encoding = learn_encoding(data, settings.seed)
    features = features_of(data, encoding)
    clock = find_clock(data, features)
    if clock is None or not is_course(data, clock):
        confounder = find_confounder(data, features, settings, runtime, oracle)
        posterior = confounder.posterior
        # A confounder that lasts may only be settling, and a logger may change how it uses what it sees.
        if clock and (posterior.memory > 1 or posterior.tilt is not None):
            clock = find_clock(data, features, posterior)
        if clock is None:
            return Fitted(logs, settings, data, encoding, features, confounder)
    data = clocked(data, clock)
    encoding = learn_encoding(data, settings.seed)
    features = features_of(data, encoding)
    confounder = find_confounder(data, features, settings, runtime, oracle)
    return Fitted(logs, settings, data, encoding, features, confounder, clock)


def step_warnings(fitted: Fitted, settings: Settings) -> Iterator[tuple[str, str]]:
    data, clock = fitted.data, fitted.clock
    if clock:
        yield "step", _clock_message(data, clock)
    elif not fitted.timed and find_clock(data, fitted.features):
        yield (
            "step",
            "Outcomes depend on the step, beyond what the state explains, and this model is from before that "
            "was allowed for. The estimate may be far outside its interval. Train again.",
        )
    shown = int(data.step.max()) + 1
    if settings.steps and settings.steps > shown and int(data.terminal.sum()) < len(data.starts):
        lacking = " Last rows with no next state and no ending are left out: give them one." * (
            len(data) < len(fitted.logs)
        )
        yield (
            "horizon",
            f"The logs show the outcomes of {shown:,} steps at most, and the horizon is {settings.steps:,}. "
            f"Later steps are taken to work as the logged ones do, which nothing here can check.{lacking}",
        )


def _clock_message(data: Transitions, clock: Clock) -> str:
    found = (
        f"The {listed([_NAMES[name] for name in clock.signs])} depend on the step, beyond what the state "
        "explains, so the step was taken into the state."
    )
    if is_course(data, clock):
        return (
            f"{found} No episode outlasts {clock.last + 1:,} steps. If that is only where the recording "
            "stops, mark those rows in a `timeout` column and not as endings."
        )
    return f"{found} All steps after the first {clock.last:,} are taken to be alike, also beyond the logs."
