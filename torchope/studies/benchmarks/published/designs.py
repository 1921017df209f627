"""Simulation designs that others published, written from their equations."""

import numpy as np
import pandas as pd
from scipy.special import expit

# Of Z, W and U, given the action and the state.
CUI_COVARIANCE = [[1, 0.25, 0.5], [0.25, 1, 0.5], [0.5, 0.5, 1]]


def zivich(rows: int, seed: int) -> pd.DataFrame:
    """The second scenario of Zivich and others 2023. Acting gains −1."""
    random = np.random.default_rng([seed, rows])
    state, *noise = random.normal(size=(5, rows))
    hidden = state + noise[0]
    w, z = hidden + noise[1], hidden + noise[2]
    action = 1 * (random.random(rows) < expit(z + hidden + state))
    reward = w + hidden + state - action + noise[3]
    return _episodes(state=state, proxy_w=w, proxy_z=z, action=action, reward=reward)


def demand(rows: int, seed: int, price: float | None = None) -> pd.DataFrame:
    """Of Xu, Kanagawa and Gretton 2021. The action is the `price`, if one is set."""
    random = np.random.default_rng([seed, rows])
    hidden, noise = random.uniform(0, 10, rows), random.normal(size=(5, rows))
    wish = 2 * ((hidden - 5) ** 4 / 600 + np.exp(-4 * (hidden - 5) ** 2) + hidden / 10 - 2)
    first, second = 2 * np.sin(np.pi * hidden / 5) + noise[0], 2 * np.cos(np.pi * hidden / 5) + noise[1]
    w = 7 * wish + 45 + noise[2]
    action = 35 + (first + 3) * wish + second + noise[3] if price is None else np.full(rows, price)
    reward = action * np.minimum(np.exp((w - action) / 10), 5) - 5 * wish + noise[4]
    return _episodes(state=0, proxy_w=w, proxy_z=first, proxy_z2=second, action=action, reward=reward)


def cui(rows: int, seed: int) -> pd.DataFrame:
    """Of Cui and others 2024. Acting gains 2."""
    random = np.random.default_rng([seed, rows])
    states = random.normal(0.25, 0.25, (2, rows))
    level = 0.25 + 0.25 * states.sum(0)
    action = 1 * (random.random(rows) < expit(-0.125 * states.sum(0)))
    noise = random.multivariate_normal(np.zeros(3), CUI_COVARIANCE, rows).T
    z, w, hidden = level + np.outer([0.25, 0.125, 0.25], action) + noise
    expected = level + 0.5 * (hidden - level)  # W, given U and the state
    reward = 1.75 + level + 2 * action + 2 * expected + 2 * w + 0.25 * random.normal(size=rows)
    return _episodes(state_1=states[0], state_2=states[1], proxy_w=w, proxy_z=z, action=action, reward=reward)


def one_less(natural: np.ndarray) -> np.ndarray:
    return np.where(natural > 1, natural - 1, natural)


def diaz(people: int, seed: int, intervene: bool = False) -> pd.DataFrame:
    """Of Díaz, Williams, Hoffman and Schenck 2023: four doses from 0 to 5, then an outcome."""
    random, visits = np.random.default_rng([seed, people]), []
    state = random.choice([1, 2, 3], people, p=[0.5, 0.25, 0.25])
    chance = 0.5 * (state > 1) + 0.1 * (state > 2)
    for step in range(4):
        natural = random.binomial(5, chance)
        action = one_less(natural) if intervene else natural
        risk = expit(-2 + 1 / (1 - 1.2 * action - 0.3 * state)) * (step == 3)
        columns = {"state": state, "action": action, "reward": 1 * (random.random(people) < risk)}
        visits.append(pd.DataFrame(columns).assign(trajectory=range(people), step=step, terminal=step == 3))
        state = 1 * (random.random(people) < expit(0.5 * action - 0.3 * state))
        chance = expit(1 + state - 3 * action if step == 2 else 1 / (1 + 2 * state + action) - 2)
    return pd.concat(visits).sort_values(["trajectory", "step"], ignore_index=True)


def _episodes(**columns: object) -> pd.DataFrame:
    table = pd.DataFrame(columns)
    return table.assign(trajectory=table.index, terminal=1)
