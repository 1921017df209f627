"""What a result says of steps."""

from collections.abc import Iterator

from torchope.base.settings import Settings
from torchope.diagnostics.steps import find_clock, is_course
from torchope.features.clock import Clock
from torchope.features.transitions import Transitions
from torchope.logs.spelling import counted
from torchope.model.fitted import Fitted
from torchope.results.wording import listed

_NAMES = {"endings": "endings", "rewards": "rewards", "moves": "next states", "lengths": "rows' lengths"}


def step_warnings(fitted: Fitted, settings: Settings) -> Iterator[tuple[str, str]]:
    data, clock, shown = fitted.data, fitted.clock, fitted.data.steps_seen
    unfinished = int(data.terminal.sum()) < len(data.starts)
    if not clock and not fitted.timed and find_clock(data, fitted.features):
        yield (
            "step",
            "Outcomes depend on the step, beyond what the state explains, and this model is from before that "
            "was allowed for. The estimate may be far outside its interval. Train again.",
        )
    if clock and clock.last + 1 >= shown and not settings.steps and not is_course(data, clock) and unfinished:
        yield (
            "step",
            f"Outcomes still change with the step where the logs stop, after {shown:,} steps, and this "
            "objective runs on past that. Later steps are taken to be like the last, which nothing here can "
            f"check. Use objective=horizon horizon={shown}.",
        )
    if fitted.complete_rows and data.terminal.any():
        yield (
            "follow_up",
            "This model is from before the last rows of those who did not end were used, so endings seem "
            "likelier than they are. Train again.",
        )
    if settings.steps and settings.steps > shown and unfinished:
        yield (
            "horizon",
            f"The logs show the outcomes of {shown:,} steps at most, and the horizon is {settings.steps:,}. "
            "Later steps are taken to work as the logged ones do, which nothing here can check.",
        )


def step_notes(fitted: Fitted, settings: Settings) -> Iterator[tuple[str, str]]:
    data = fitted.data
    if fitted.logs._periods:
        yield (
            "step",
            "A step is one unit of time. The policy is asked once a row, and the reward falls at its stop.",
        )
    if fitted.clock:
        yield "step", _clock_message(data, fitted.clock)
    if left := int((~data.seen | (data.lost & (data.step + 1 < data.steps_seen))).sum()):
        yield (
            "censoring",
            f"The logs lose sight of a trajectory {counted(left, 'time')} before its ending or the last "
            "step. That may depend on what its row shows, and is taken to depend on nothing else.",
        )
    if settings.objective == "episode" and (data.lost & (data.step + 1 == data.steps_seen)).sum() > 1:
        yield (
            "horizon",
            "objective=episode runs every episode to its ending, also those that go on where the logs stop. "
            f"For a risk or a total within the follow-up, use objective=horizon horizon={data.steps_seen}.",
        )


def _clock_message(data: Transitions, clock: Clock) -> str:
    found = (
        f"The {listed([_NAMES[name] for name in clock.signs])} depend on the step, beyond what the state "
        "explains, so the step was taken into the state."
    )
    if is_course(data, clock):
        return f"{found} Every episode ends within {clock.last + 1:,} steps."
    if clock.last + 1 < data.steps_seen:
        return (
            f"{found} All steps after the first {clock.last:,} are taken to be alike, also beyond the logs."
        )
    return found
