"""What a result says of the past: what joined the state, and what is still left out."""

from collections.abc import Iterator, Sequence

from torchope.features.history import ACTION, PROXIES, STATE, SUMMARY, Trace
from torchope.model.fitted import Fitted
from torchope.results.wording import listed


def history_notes(fitted: Fitted) -> Iterator[tuple[str, str]]:
    if fitted.history:
        yield (
            "history",
            f"The past foretells more than the state, which gained {_in_words(fitted, fitted.history)}.",
        )


def history_warnings(fitted: Fitted) -> Iterator[tuple[str, str]]:
    if fitted.forgotten:
        cure = (
            "Add what carries over to the state."
            if fitted.settings.history == "auto"
            else "Use history=auto."
        )
        yield (
            "misfit",
            f"The state is not Markov: the outcomes also follow {_in_words(fitted, fitted.forgotten)}. The "
            f"interval takes in the answer with that history. {cure}",
        )


def _in_words(fitted: Fitted, traces: Sequence[Trace]) -> str:
    def subject(trace: Trace) -> str:
        if trace.source == STATE:
            return fitted.logs._coded.state_columns[trace.column].name
        return {ACTION: "the action", PROXIES: "what the proxies share"}.get(trace.source, "the confounder")

    parts, learned = [], any(trace.source == SUMMARY for trace in traces)
    traces = [trace for trace in traces if trace.source != SUMMARY]
    for rate in sorted({trace.rate for trace in traces}):
        named = listed([subject(trace) for trace in traces if trace.rate == rate])
        parts.append(
            f"the running mean over about {1 / (1 - rate):.0f} steps of {named}"
            if rate
            else f"the last value of {named}"
        )
    return "; and ".join(parts + ["a summary of the earlier rows, learned by a recurrent network"] * learned)
