"""For a learned policy that reads more than the state: logs in which what it reads is a part of the state."""

from dataclasses import dataclass, replace

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.base.settings import Settings
from torchope.features.history import STATE
from torchope.logs import Logs
from torchope.logs.rows import Rows
from torchope.model.fitted import Fitted
from torchope.model.improving.choosing import Limits
from torchope.model.improving.halves import some_rows
from torchope.model.targets import places_of
from torchope.model.widened import Widened
from torchope.policies.situated import PREVIOUS, row_before, situated
from torchope.policies.target import Recall


@dataclass(frozen=True, eq=False)
class Reading:
    logged: Rows
    rows: Rows
    recall: Recall | None = None  # if the policy reads only the state, and the two are the same

    @classmethod
    def of(cls, fitted: Fitted, reads: tuple[str, ...]) -> "Reading":
        """Its history is the last action, and the last value of each column that the fit remembers."""
        rows, names = fitted.logs._rows, []
        if "proxies" in reads:
            names += [
                one.name for one in rows.proxy_columns if one.name not in fitted.settings.outcome_proxies
            ]
            if not names:
                raise TorchopeError(
                    "improve.reads names the proxies, and a policy can read none in these logs. Leave it out."
                )
        if "history" in reads:
            columns, own = row_before(rows)[0][:-1], len(rows.own_columns)
            coded = fitted.logs._coded.state_columns
            remembered = {coded[trace.column] for trace in fitted.history if trace.source == STATE}
            names += [PREVIOUS + one.name for at, one in enumerate(columns) if at >= own or one in remembered]
        return cls(rows, *situated(rows, names)) if names else cls(rows, rows)

    def fit(self, part: Fitted, kept: np.ndarray, settings: Settings) -> Fitted:
        """For the fit of the `kept` rows."""
        if self.recall is None:
            return part
        recall = self.recall.of_rows(kept)
        wide = Widened.of(part, [recall]).reaching(settings)
        logs = Logs(some_rows(self.rows, kept), part.logs._notes, part.logs._source, part.logs._doubts)
        return replace(wide, logs=logs, data=replace(wide.data, logged_state=places_of(wide.data, recall)))

    def limits(self, limits: Limits) -> Limits:
        if self.recall is None:
            return limits
        state, shown = np.zeros(len(self.rows.states), np.int64), self.recall.after >= 0
        state[self.recall.after[shown]], state[self.recall.now] = (
            self.logged.next_state[shown],
            self.logged.state,
        )
        return replace(limits, free=limits.free[state], start=limits.start and limits.start.over(state))
