"""Traces of the past, as columns of the state: a last value, or a running mean.

    h_t = rate · h_t−1 + (1 − rate) · x_t−1,   with x centred, and h = 0 at a start.

A step that was not logged counts as the mean. The running mean of 1 then says how much of h was seen, and so
marks the first steps and the gaps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchope.features.encoding import CODE_WIDTH, soften, standardised
from torchope.features.grouping import subsample
from torchope.features.representation import contrasts
from torchope.features.transitions import EARLIER_PROXIES, PAST, Transitions
from torchope.features.widening import Added

ACTION, STATE, PROXIES, SEEN, SUMMARY = "action", "state", "proxies", "seen", "summary"
LABELS, POSTERIOR = "labels", "posterior"  # of the confounder, on every row
FORGOTTEN = 1e-7
MOST_CAUSES, MOST_PROXIES, SHARED = 3, 64, 1.2  # a direction's variance, from which proxies share it


@dataclass(frozen=True)
class Trace:
    """A checkpoint stores it."""

    source: str
    rate: float = 0.0  # the share of the mean that each step keeps. At 0 it is the last value
    column: int = 0  # of the state. For a summary, 1 if it has read the proxies
    values: Tensor | None = field(default=None, compare=False)  # a learned summary after each logged row

    @property
    def kind(self) -> str:
        return EARLIER_PROXIES if self.source == PROXIES or (self.source == SUMMARY and self.column) else PAST

    def of_rows(self, kept: Tensor) -> "Trace":
        return self if self.values is None else replace(self, values=self.values[kept])


def traced(data: Transitions, traces: Sequence[Trace]) -> list[Added]:
    """The columns, with a mark for each rate. `data` has the logs' own states first."""
    marks = [Trace(SEEN, rate) for rate in sorted({trace.rate for trace in traces} - {0.0})]
    return [replace(one, kind=trace.kind) for trace in (*traces, *marks) for one in _columns(data, trace)]


def _columns(data: Transitions, trace: Trace) -> list[Added]:
    if trace.values is not None:
        return [
            Added(after.roll(1) * (data.position > 0), after) for after in trace.values[data.row].double().T
        ]
    if trace.rate:
        return list(map(Added, *(side.T for side in running_mean(data, readings(data, trace), trace.rate))))
    category = _category(data, trace)
    return (
        [_last(data, *category)] if category else [_last(data, values) for values in readings(data, trace).T]
    )


def _last(data: Transitions, values: Tensor, categories: int = 0) -> Added:
    return Added(values.roll(1).where(data.follows, torch.nan), values, categories)


def running_mean(data: Transitions, values: Tensor, rate: float) -> tuple[Tensor, Tensor]:
    """Of `values`, [n, J]: before each row, and after it. The reach of the sums doubles with each pass."""
    elapsed = data.step.diff(prepend=data.step[:1]).clamp_min(1).double()
    held = (rate ** (elapsed - 1) * (data.position > 0))[:, None]
    after, kept, reach = (1 - rate) * values, rate * held, 1
    while reach < len(values) and rate**reach > FORGOTTEN:
        after, kept = after + kept * after.roll(reach, 0), kept * kept.roll(reach, 0)
        reach *= 2
    return held * after.roll(1, 0), after


def readings(data: Transitions, trace: Trace) -> Tensor:
    """What a trace follows, as a few standardised numbers a row."""
    if trace.source == SEEN:
        return torch.ones_like(data.reward)[:, None]
    if trace.source == PROXIES:
        return _shared(data)
    if trace.source == LABELS:
        assert data.evidence.labels is not None
        return _numbers(data.evidence.labels[data.row], len(data.evidence.label_names or ()))
    if trace.source == POSTERIOR:
        belief = data.evidence.posterior
        assert belief is not None
        return soften(standardised(belief[data.row] @ contrasts(belief.shape[1]).to(belief)))
    if trace.source == ACTION and data.dose is not None:
        return standardised(data.dose)
    if trace.source == ACTION:
        return _numbers(data.action, data.actions)
    return _numbers(data.states[data.state, trace.column], data.state_sizes[trace.column])


def _category(data: Transitions, trace: Trace) -> tuple[Tensor, int] | None:
    if trace.source == ACTION and data.dose is None and data.actions < CODE_WIDTH:
        return data.action.double(), data.actions
    if trace.source == STATE and 0 < data.state_sizes[trace.column] < CODE_WIDTH:
        return data.states[data.state, trace.column], data.state_sizes[trace.column]
    return None


def _numbers(values: Tensor, categories: int) -> Tensor:
    """A missing value gets the mean."""
    present = ~values.isnan()[:, None]
    numbers = values.nan_to_num()[:, None].double()
    if categories:
        numbers = contrasts(categories).to(numbers)[numbers[:, 0].long()]
    return soften(standardised(numbers.where(present, numbers[present[:, 0]].mean(0).nan_to_num())))


def proxy_numbers(data: Transitions) -> Tensor:
    """One standardised number a row for each proxy."""
    numbers = [data.reward[:, None][:, :0]]
    if data.evidence.proxies is not None:
        columns = zip(data.evidence.proxies.T[:MOST_PROXIES], data.evidence.proxy_columns, strict=False)
        numbers += [
            _numbers(values[data.row], len(column.categories or ()))[:, :1] for values, column in columns
        ]
    return torch.cat(numbers, 1)


def _shared(data: Transitions) -> Tensor:
    """The proxies' leading principal components, which is where the hidden causes lie."""
    numbers = proxy_numbers(data)
    sample = numbers[subsample(len(numbers), 50_000, 0, numbers.device)]
    variances, axes = torch.linalg.eigh(sample.T @ sample / len(sample))
    axes = axes.flip(1)[:, : min(MOST_CAUSES, max(1, int((variances > SHARED).sum())))]
    # A checkpoint's columns must come out the same way up on every machine.
    return standardised(numbers @ (axes * (axes.T @ 0.7 ** torch.arange(len(axes)).to(axes)).sign()))
