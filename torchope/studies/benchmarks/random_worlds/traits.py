"""The traits of a study, each drawn afresh for every seed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

LEAST_ROWS, MOST_ROWS = 1_000, 12_000


@dataclass(frozen=True)
class Traits:
    people: int
    visits: int
    actions: int
    grades: int  # of the one state column that moves, if the state is a table. Else 0
    moving: tuple[str, ...]  # how each state column that moves is logged
    fixed: tuple[str, ...]  # the kind of each state column that does not
    confounder: str
    lasts: float  # its autocorrelation
    sway: float  # its effect on the log odds of the action
    harm: float  # its effect on the reward, against a noise of 1
    proxies: tuple[str, ...]
    proxy_noise: float
    proxy_pays: float  # the first proxy's own effect on the reward
    proxy_sways: float  # the second's on the action
    labelled: float
    delay: float  # the effect of earlier treatment on the reward
    blur: float  # the error with which the state is read
    habit: float  # the last action's effect on the next
    drop_out: float  # about the share who leave at each visit
    reward: str
    objective: str
    firmness: float  # how far the policies keep to their rules

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Traits":
        def one_of(**chances: float) -> Any:
            return str(random.choice(list(chances), p=list(chances.values())))

        def maybe(chance: float, low: float, high: float) -> float:
            return round(float(random.uniform(low, high) * (random.random() < chance)), 2)

        visits = int(random.choice([1, 3, 5, 10, 20], p=[0.12, 0.18, 0.25, 0.25, 0.2]))
        rows = max(np.exp(random.uniform(np.log(LEAST_ROWS), np.log(MOST_ROWS))), 150 * visits)
        table, goes_on = random.random() < 0.3, visits > 1
        confounder = one_of(binary=0.3, ternary=0.1, normal=0.4, skewed=0.2)
        # A yes or a no cannot tell more than two levels apart.
        coarsest = {"binary" if confounder == "binary" else "score": 0.25}
        reward = one_of(normal=0.4, heavy=0.15, skewed=0.1, binary=0.15, event=0.15, rare=0.05)
        endless = visits >= 10 and reward != "event"
        return cls(
            people=int(rows / visits),
            visits=visits,
            actions=int(random.choice([2, 3], p=[0.7, 0.3])),
            grades=int(random.integers(3, 8)) * table,
            moving=tuple(
                one_of(measured=0.7, skewed=0.3) for _ in range(1 if table else random.integers(1, 4))
            ),
            fixed=tuple(
                "category" if table else one_of(measured=0.5, category=0.5)
                for _ in range(random.integers(2 if table else 4))
            ),
            confounder=confounder,
            lasts=maybe(0.35 * goes_on, 0.4, 0.9),
            sway=maybe(0.85, 0.4, 1.3),
            harm=maybe(1, 0.3, 1.0),
            proxies=tuple(
                one_of(measured=0.45, skewed=0.15, count=0.15, **coarsest)
                for _ in range(random.integers(2, 5))
            ),
            proxy_noise=maybe(1, 0.4, 1.1),
            proxy_pays=maybe(0.2, 0.2, 0.5),
            proxy_sways=maybe(0.2, 0.2, 0.5),
            labelled=maybe(0.1, 0.1, 0.3),
            delay=maybe(0.25 * goes_on, 0.2, 0.6),
            blur=maybe(0.2 * goes_on * (not table), 0.3, 0.8),
            habit=maybe(0.25 * goes_on, 0.3, 1.0),
            drop_out=maybe(0.35 * goes_on, 0.15, 0.6) / max(visits, 3),
            reward=reward,
            objective=one_of(horizon=0.6, discounted=0.2, average=0.2) if endless else "horizon",
            firmness=float(random.choice([0.6, 0.8, 1.0])),
        )
