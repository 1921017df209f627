"""Staff give stronger doses on bad days, which the logs omit. A dose helps, and yet it looks harmful."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchope.logs import Logs
from torchope.logs.rows import Column, Rows
from torchope.worlds.clinic.chart import Chart
from torchope.worlds.clinic.hidden import DOSE, GRID, SEVERITY, hidden
from torchope.worlds.clinic.keys import Keys
from torchope.worlds.recording import foreign_logs
from torchope.worlds.steering import Steering
from torchope.worlds.tables import Tables
from torchope.worlds.walk import Walk
from torchope.worlds.world import Oracle, generator

POLICIES = {"treat": Steering(3, (0.5,), 2.0), "wait": Steering(3, (0.5,), -2.0)}
INITIAL = np.array([1, 2, 3, 4, 4, 3, 2, 1]) / 20
REWARD_NOISE = 1.5
# The rule flags the strongest dose with a reward under the first, and makes a label so many times as likely.
RULE_REWARD, RULE_FAVOUR = 0.7, 15.0


@dataclass(frozen=True)
class Clinic(Keys):
    def policies(self) -> dict[str, np.ndarray]:
        return {name: policy(SEVERITY[:, None, None]) for name, policy in POLICIES.items()}

    @cached_property
    def _chart(self) -> Chart:
        return Chart(self, hidden(self))

    def _tabulate(self) -> Tables:
        unseen, severity = self._chart.hidden, SEVERITY[:, None, None]
        illness, complication = unseen.illness[:, None], unseen.complication[:, None]
        course = self.momentum * unseen.course[:, None]
        trend = 0.7 * illness + 0.3 * complication + 0.7 * course - 0.3 * DOSE - 1.2 * severity
        change = np.arange(len(SEVERITY)) - np.arange(len(SEVERITY))[:, None, None, None]
        weights = np.exp(-0.5 * (change - trend[..., None]) ** 2) * (abs(change) <= 2)
        benefit = 0.3 + 0.1 * severity + 0.1 * illness - 0.1 * complication
        return Tables(
            states=tuple(range(len(SEVERITY))),
            levels=unseen.names,
            actions=tuple(range(len(DOSE))),
            initial=INITIAL,
            prior=INITIAL @ unseen.opening,
            opening=unseen.opening,
            succession=unseen.succession,
            behaviour=self._chart.behaviour(),
            transition=weights / weights.sum(3, keepdims=True),
            reward=2 - 1.5 * severity - 1.5 * illness - 1.2 * complication - 0.8 * course + benefit * DOSE,
            ending=self.discharge * (0.6 - 0.4 * SEVERITY),
            reward_noise=REWARD_NOISE,
        )

    def _observed(self, rows: Rows, path: Walk, random: np.random.Generator) -> Rows:
        readings, bystander = self._chart.draw(path.state, path.level, path.action, random)
        if self.baseline:
            readings[:, -1] = readings[~rows.follows, -1][rows.trajectory]
        categories = None if self.measured else (0, 1)
        rows = replace(
            rows,
            reward=rows.reward - 1.5 * self.bystander_reward * bystander,
            proxies=readings,
            proxy_columns=tuple(Column(f"proxy_{number + 1}", categories) for number in range(self.proxies)),
        )
        if self.graded:
            return self._labelled(rows, self._chart.hidden.illness[path.level], None, random)
        return self._labelled(rows, path.level, self.tables.levels, random)

    def _label_chance(self, rows: Rows) -> np.ndarray | float:
        """It favours rows that look alarming, while the share stays as it was asked for."""
        if self.picked_by_rule:
            flagged = (rows.action == len(DOSE) - 1) & (rows.reward < RULE_REWARD)
            favour = np.where(flagged, RULE_FAVOUR, 1.0)
            rest = max(self.labeled / favour.mean(), (self.labeled - flagged.mean()) / (1 - flagged.mean()))
            return np.minimum(rest * favour, 1.0)
        alarm = rows.action - 0.5 * rows.reward + rows.proxies[:, :1].sum(1)
        rank = (alarm.argsort().argsort() + 0.5) / len(alarm)
        return self.labeled + 0.8 * self.picked * min(self.labeled, 1 - self.labeled) * (2 * rank - 1)

    def oracle(self, logs: Logs) -> Oracle:
        """The true level of each row, found by walking again from the logs' seed."""
        tables, rows = self.tables, logs._rows
        states, actions = self.indices(logs)
        path, _, _ = self._walk(generator(self._seed_of(logs)))
        if not np.array_equal((path.state, path.action), (states[rows.state], actions[rows.action])):
            raise foreign_logs()
        size, row = len(tables.levels), np.arange(len(logs))
        shown = np.eye(size)[path.level]
        by_state = pairs = propensity = None
        if self.kept or self.follows_dose or self.momentum:
            pairs = np.zeros((len(row), size, size))
            pairs[row, path.level, path.next_level] = 1
        elif self.follows_state:
            by_state = self._chart.hidden.opening[states]
        if self.sways:
            dosing = self._chart.dosing(path.state[:, None], np.arange(size), rows.proxies[:, :1])
            propensity = dosing[row, :, path.action]
        levels, nodes = (None, GRID) if self.graded and size == len(GRID) else (tables.levels, None)
        prior, behaviour = tables.stationary(tables.behaviour).sum(0), tables.behaviour[states][:, :, actions]
        return Oracle(levels, nodes, prior, behaviour, shown, shown, by_state, pairs, propensity)
