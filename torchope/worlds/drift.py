"""A boat on a river, whose pilot feels a current that the logs omit and pushes harder against it.

Thrust helps, but an adverse current harms more, so in the logs thrust looks harmful. The state is the
boat's position and heel. Actions 0, 1 and 2 are a thrust of −1, 0 and +1.

A ring of eddies may add columns that all matter, and sharply: thrust turns each the way that the next one
turns, and neighbours that turn together carry the boat along.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchope.base.errors import TorchopeError
from torchope.logs import Logs
from torchope.logs.limits import MAX_ROWS
from torchope.logs.rows import Rows
from torchope.worlds.measured import MeasuredWorld, Rule, Values, mean_and_error
from torchope.worlds.recording import foreign_logs, normalised, world_indices
from torchope.worlds.steering import Steering, choose
from torchope.worlds.world import STICKINESS, Oracle, generator, require_choice, require_number, require_whole

PILOT = Steering(3, (-0.3, 0.2))
POLICIES = {"push": Steering(3, (-0.4, 0.0), 1.6), "coast": Steering(3, (-0.3, -0.3), -1.2)}
PULL = 1.4
MOVE_NOISE, REWARD_NOISE, PROXY_NOISE = 0.45, 0.6, 0.8
IDLE_MEMORY = 0.8  # the autocorrelation of the columns that matter to nothing
SHARPNESS, EDDY_NOISE = 4.0, 0.25
GUMBEL_SCALE = np.sqrt(6) / np.pi  # of the Gumbel distribution with variance 1
NODES = 32
# The simulation for true values. After SETTLING steps, the start is all but forgotten.
BOATS, SETTLING, SETTLED = 8000, 60, 240


class Step(NamedTuple):
    states: np.ndarray
    current: np.ndarray
    probabilities: np.ndarray
    action: np.ndarray
    next_states: np.ndarray


@dataclass(frozen=True)
class Drift(MeasuredWorld):
    trajectories: int = 500
    dimensions: int = 2
    confounder: str = "discrete"
    confounding: float = 1.0
    noise: str = "gaussian"
    eddies: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_whole("env.dimensions", self.dimensions, 2, 1000)
        require_whole("env.eddies", self.eddies, 0, 100)
        if self.trajectories * self.horizon * self._columns > 2 * MAX_ROWS:
            columns = "(env.dimensions + env.eddies)" if self.eddies else "env.dimensions"
            raise TorchopeError(
                f"env.trajectories × env.horizon × {columns} can be at most {2 * MAX_ROWS:,}. Lower one."
            )
        require_choice("env.confounder", self.confounder, ("discrete", "continuous"))
        require_number("env.confounding", self.confounding, 0, 5)
        require_choice("env.noise", self.noise, ("gaussian", "skewed"))

    @property
    def _levels(self) -> tuple | None:
        return ("ebb", "flood") if self.confounder == "discrete" else None

    @property
    def _columns(self) -> int:
        """Position and heel, then the eddies, then the idle ones."""
        return self.dimensions + self.eddies

    def policies(self) -> dict[str, Steering]:
        return POLICIES

    def _essentials(self) -> Drift:
        return replace(self, trajectories=1, horizon=1, labeled=0.0, dimensions=2)

    def _behaviour(self, states: np.ndarray, confounder: np.ndarray) -> np.ndarray:
        return PILOT(states, PULL * self.confounding * confounder)

    def simulate(self, seed: int) -> Logs:
        random, boats, size = generator(seed), self.trajectories, self.trajectories * self.horizon
        points = np.empty((size + boats, self._columns))
        states = points[:size].reshape(boats, self.horizon, -1)
        current, action = np.empty((boats, self.horizon)), np.empty((boats, self.horizon), dtype=np.int64)
        for time, step in enumerate(self._sail(self._behaviour, boats, self.horizon, random)):
            states[:, time], current[:, time], action[:, time] = step.states, step.current, step.action
        points[size:] = step.next_states
        reward = _mean_reward(states, current, action - 1, self.eddies)
        reward += REWARD_NOISE * self._spread(states) * self._shock(reward.shape, random)
        proxy = current.ravel() + PROXY_NOISE * random.standard_normal(size)
        names = ["state_position", "state_heel", *(f"state_eddy_{n + 1}" for n in range(self.eddies))]
        names += [f"state_idle_{n}" for n in range(1, self.dimensions - 1)]
        lengths = np.full(boats, self.horizon)
        rows = self._rows(
            points, names, action.ravel(), reward.ravel(), lengths, lengths < 0, {"proxy": proxy}
        )
        labels = (current > 0 if self._levels else current).ravel()
        return self._logs(self._labelled(rows, labels, self._levels, random), seed)

    def _sail(self, rule: Rule, boats: int, steps: int, random: np.random.Generator) -> Iterator[Step]:
        states, current = random.standard_normal((boats, self._columns)), self._fresh(boats, random)
        idle = 2 + self.eddies
        for _ in range(steps):
            probabilities = rule(states, current)
            action = choose(probabilities, random)
            moved = np.empty_like(states)
            spread = MOVE_NOISE * self._spread(states)
            for column, mean in enumerate(_mean_move(states, current, action - 1)):
                moved[:, column] = mean + spread * self._shock((boats,), random)
            moved[:, 2:idle] = _swirled(states[:, 2:idle], action - 1)
            moved[:, 2:idle] += EDDY_NOISE * random.standard_normal((boats, self.eddies))
            if self.dimensions > 2:
                wander = np.sqrt(1 - IDLE_MEMORY**2) * random.standard_normal((boats, self.dimensions - 2))
                moved[:, idle:] = IDLE_MEMORY * states[:, idle:] + wander
            yield Step(states, current, probabilities, action, moved)
            states, current = moved, self._next_current(current, random)

    def _fresh(self, size: int, random: np.random.Generator) -> np.ndarray:
        return 2.0 * (random.random(size) < 0.5) - 1 if self._levels else random.standard_normal(size)

    def _next_current(self, current: np.ndarray, random: np.random.Generator) -> np.ndarray:
        size = len(current)
        fresh = self._fresh(size, random)
        if self.alpha == 1:
            return fresh
        if self._levels:
            kept = np.where(random.random(size) < STICKINESS, current, fresh)
        else:
            kept = STICKINESS * current + np.sqrt(1 - STICKINESS**2) * fresh
        return np.where(random.random(size) < self.alpha, fresh, kept)

    def _spread(self, states: np.ndarray) -> np.ndarray | float:
        return 1 + 0.5 * np.tanh(states[..., 1]) if self.noise == "skewed" else 1.0

    def _shock(self, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        """Noise with mean 0 and variance 1."""
        if self.noise == "skewed":
            return GUMBEL_SCALE * (random.gumbel(size=shape) - np.euler_gamma)
        return random.standard_normal(shape)

    def _log_density(self, shock: np.ndarray) -> np.ndarray:
        """Of `_shock`, up to a constant."""
        if self.noise == "skewed":
            standard = (shock / GUMBEL_SCALE + np.euler_gamma).clip(min=-100)
            return -standard - np.exp(-standard)
        return -0.5 * shock**2

    def _measure(self, rule: Rule, random: np.random.Generator) -> Values:
        early, settled = np.empty((SETTLING, BOATS)), np.zeros(BOATS)
        for time, step in enumerate(self._sail(rule, BOATS, SETTLING + SETTLED, random)):
            # The reward is linear in the thrust, and the current has mean 0, so both changes only cut noise.
            thrust = step.probabilities[:, 2] - step.probabilities[:, 0]
            reward = _mean_reward(step.states, step.current, thrust, self.eddies) + step.current
            if time < SETTLING:
                early[time] = reward
            else:
                settled += reward / SETTLED

        def values(objective: str, gamma: float) -> tuple[float, float]:
            if objective == "average":
                return mean_and_error(settled)
            if objective == "horizon":
                steps = int(gamma)
                return mean_and_error(early[:steps].sum(0) + max(steps - SETTLING, 0) * settled)
            return mean_and_error(
                gamma ** np.arange(SETTLING) @ early + gamma**SETTLING / (1 - gamma) * settled
            )

        return values

    def oracle(self, logs: Logs) -> Oracle:
        rows = logs._rows
        if rows.states.shape[1] != self._columns or rows.proxies.shape[1] != 1:
            raise foreign_logs()
        nodes, prior = np.polynomial.hermite_e.hermegauss(2 if self._levels else NODES)
        prior /= prior.sum()
        actions = world_indices(rows.action_column, range(3))
        behaviour = self._behaviour(rows.states[:, None], nodes)[:, :, actions]
        states, thrust = rows.states[rows.state, None, : 2 + self.eddies], actions[rows.action, None] - 1
        spread = self._spread(states)

        blind = np.log(prior * behaviour[rows.state, :, rows.action])
        blind -= 0.5 * np.nan_to_num((rows.proxies - nodes) / PROXY_NOISE) ** 2
        for column, mean in enumerate(_mean_move(states, nodes, thrust)):
            shock = (rows.states[rows.next_state, column, None] - mean) / (MOVE_NOISE * spread)
            blind += np.where(rows.next_state[:, None] >= 0, self._log_density(shock), 0)
        surprise = rows.reward[:, None] - _mean_reward(states, nodes, thrust, self.eddies)
        paid = self._log_density(surprise / (REWARD_NOISE * spread))
        blind, full = (self._with_labels(normalised(fit), rows, nodes) for fit in (blind, blind + paid))
        return Oracle(self._levels, None if self._levels else nodes, prior, behaviour, blind, full)

    def _with_labels(self, posterior: np.ndarray, rows: Rows, nodes: np.ndarray) -> np.ndarray:
        """A label settles its row. One between two nodes is shared by them, so as to keep its mean."""
        if rows.confounder is None:
            return posterior
        known = ~np.isnan(rows.confounder)
        label = rows.confounder[known]
        if self._levels:
            label = nodes[world_indices(rows.confounder_column, self._levels)[label.astype(np.int64)]]
        posterior[known] = np.stack([np.interp(label, nodes, peak) for peak in np.eye(len(nodes))], axis=1)
        return posterior


def _mean_move(states: np.ndarray, current: np.ndarray, thrust: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    position, heel = states[..., 0], states[..., 1]
    return (
        0.6 * position + 0.3 * np.sin(1.5 * heel) + 0.25 * thrust - 0.45 * current,
        0.5 * heel - 0.4 * np.tanh(position) + 0.1 * thrust + 0.3 * current * (1 + 0.3 * np.tanh(position)),
    )


def _mean_reward(states: np.ndarray, current: np.ndarray, thrust: np.ndarray, eddies: int = 0) -> np.ndarray:
    position, heel = states[..., 0], states[..., 1]
    progress = 0.8 * np.tanh(position) + 0.4 * np.cos(1.5 * heel)
    turn = np.tanh(SHARPNESS * states[..., 2 : 2 + eddies])
    progress += (turn * np.roll(turn, -1, -1)).sum(-1) / max(eddies, 1) ** 0.5
    return progress + 0.15 * thrust - current * (1 + 0.2 * np.tanh(heel))


def _swirled(eddies: np.ndarray, thrust: np.ndarray) -> np.ndarray:
    turn = np.tanh(SHARPNESS * eddies)
    return 0.5 * eddies + 0.1 * (turn + thrust[:, None] * np.roll(turn, -1, -1))
