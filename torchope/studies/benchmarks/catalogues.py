"""Many actions and many categories: intervals beside self-normalised weighting's, and the memory."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import torchope
from torchope.base.hardware import peak_bytes
from torchope.studies.benchmarks.figures import Figure, at_most, below, noted, often, share_of
from torchope.studies.store import Job, Record, Store

CELLS = 2**21  # of visitors and items, held at once
ITEMS = (10_000, 100_000)


@dataclass(frozen=True)
class Shop:
    """A visitor buys what suits their tastes, and a purchase moves those. The recommenders are softmaxes."""

    items: int = 3_000
    features: int = 4
    rows: int = 10_000
    steps: int = 1
    quirks: float = 0.0  # the spread of each item's log odds beyond its features, which the target favours
    logged: bool = True  # whether propensities are
    keenness: float = 1.5  # the target's. The logger's is 0.5

    def catalogue(self) -> tuple[np.ndarray, np.ndarray]:
        random = np.random.default_rng(0)
        return random.normal(0, self.features**-0.5, (self.items, self.features)), random.normal(
            size=self.items
        )

    def simulate(self, seed: int, keenness: float = 0.5, favour: float = 0.0) -> pd.DataFrame:
        random, (items, quirk), parts = np.random.default_rng([1, seed]), self.catalogue(), []
        visitors = self.rows // self.steps
        for who in np.array_split(np.arange(visitors), -(-visitors * self.items // CELLS)):
            taste, each = random.normal(size=(len(who), self.features)), np.arange(len(who))
            for step in range(self.steps):
                chances = softmax(keenness * taste @ items.T + favour * quirk, 1)
                action = (chances.cumsum(1) < random.random((len(who), 1))).sum(1).clip(max=self.items - 1)
                mean = expit((taste * items[action]).sum(1) - 2 + self.quirks * quirk[action])
                reward = 1 * (random.random(len(who)) < mean)
                columns = {f"state_{place}": values for place, values in enumerate(taste.T)}
                columns |= {"trajectory": who, "step": step, "action": action, "reward": reward, "mean": mean}
                ended = 1 * (step + 1 == self.steps)
                parts.append(pd.DataFrame(columns | {"propensity": chances[each, action], "terminal": ended}))
                taste = taste + reward[:, None] * items[action]
        return pd.concat(parts).sort_values(["trajectory", "step"], ignore_index=True)

    def problem(self, seed: int) -> tuple[torchope.Logs, Any, np.ndarray]:
        """The logs, the target, and its ratio at each row."""
        (items, quirk), frame = self.catalogue(), self.simulate(seed)

        def keener(states: np.ndarray) -> np.ndarray:
            return softmax(self.keenness * states @ items.T + self.quirks * quirk, 1)

        parts = np.array_split(np.arange(len(frame)), -(-len(frame) * self.items // CELLS))
        states, action = frame.filter(like="state").to_numpy(), frame["action"].to_numpy()
        chance = np.concatenate([keener(states[part])[np.arange(len(part)), action[part]] for part in parts])
        table = pd.DataFrame(items).add_prefix("feature_").assign(action=range(self.items))
        columns = {"propensity": "propensity"} if self.logged else None
        logs = torchope.Logs.read(frame.drop(columns="mean"), columns=columns, actions=table)
        return logs, keener, chance / frame["propensity"].to_numpy()

    def truth(self) -> float:
        many = replace(self, rows=40_000).simulate(2**31, self.keenness, self.quirks)
        return self.steps * many["mean"].mean()


@dataclass(frozen=True)
class Banner:
    """Items are shown at random, and about one in 200 is clicked. A user is some columns of categories."""

    columns: int = 4  # that the logs hold
    rows: int = 10_000
    items: int = 80
    logged: bool = True
    steps = 1
    SIZES = (3, 5, 9, 10)

    def tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The chance of a click for each user and item, and the target, which reads the first column."""
        random = np.random.default_rng(0)
        effects = [random.normal(0, 0.3, (size, self.items)) for size in self.SIZES]
        odds = sum(effect[codes] for effect, codes in zip(effects, np.indices(self.SIZES), strict=True))
        return expit(odds - 5.5), softmax(3 * effects[0], 1)

    def problem(self, seed: int) -> tuple[torchope.Logs, Any, np.ndarray]:
        random, (clicks, target) = np.random.default_rng([1, seed]), self.tables()
        *user, action = (random.integers(size, size=self.rows) for size in (*self.SIZES, self.items))
        table = {f"state_{place}": codes for place, codes in enumerate(user[: self.columns])}
        table |= {"action": action, "reward": 1 * (random.random(self.rows) < clicks[*user, action])}
        frame = pd.DataFrame(table).assign(propensity=1 / self.items, terminal=1)
        logs = torchope.Logs.read(frame, columns={"propensity": "propensity"} if self.logged else None)
        return logs, lambda states: target[states[:, 0].astype(int)], target[user[0], action] * self.items

    def truth(self) -> float:
        clicks, target = self.tables()
        return float((clicks.mean((1, 2, 3)) * target).sum(1).mean())


PLAN: dict[str, tuple[Shop | Banner, int]] = {
    "shop": (Shop(), 15),
    "shop, three steps": (Shop(steps=3, items=1_000), 8),
    "shop, no propensities": (Shop(logged=False), 10),
    "shop, no propensities, quirks": (Shop(logged=False, items=300, quirks=0.7), 8),
    "banner, one column": (Banner(1), 100),
    "banner, four columns": (Banner(), 15),
    "banner, four columns, no propensities": (Banner(logged=False), 8),
}


def measure(store: Store, seeds: int | None) -> list[Figure]:
    # First, as a new process's peak starts at its parent's.
    shops = [Shop(items, rows=5_000) for items in ITEMS]
    few, many = store.alone([Job(f"{shop}/memory", peak_memory, (shop,)) for shop in shops], fresh=True)
    figures = []
    for name, (world, count) in PLAN.items():
        runs = store.pooled([Job(f"{world}/{seed}", trial, (world, seed)) for seed in range(seeds or count)])
        figures += judged(name, world, runs)
    span = f"Peak memory at {ITEMS[1]:,} items / at {ITEMS[0]:,}"
    return [*figures, share_of(span, many["gigabytes"], few["gigabytes"], 2, " GB", below)]


def judged(name: str, world: Shop | Banner, runs: list[Record]) -> list[Figure]:
    truth = world.truth()
    ours, plain = (np.array([run[key] for run in runs], dtype=float) for key in ("interval", "weighting"))
    covered, others = (int(((low <= truth) & (truth <= high)).sum()) for low, high in (ours.T, plain.T))
    errors = np.array([run["error"] for run in runs]) / np.ptp(plain, axis=1) * 3.92
    widths = np.ptp(ours, axis=1) / np.ptp(plain, axis=1)
    detail = f"at most {widths.max():.2f}; that covers {others}; {sum(run['warned'] for run in runs)} warned"
    return [
        often(f"{name}: covered", covered, len(runs), 0.85),
        noted(f"{name}: width / weighting's", widths.mean(), detail),
        *[at_most(f"{name}: largest standard error / weighting's", errors.max(), 1.001)] * world.logged,
    ]


def trial(world: Shop | Banner, seed: int) -> Record:
    logs, policy, ratio = world.problem(seed)
    model = torchope.fit(logs, latent="neural" if world.logged else "none", objective="episode", seed=seed)
    (result,) = model.compare([policy]).to_dict()["policies"]
    weights, reward = ratio.reshape(-1, world.steps).cumprod(1), logs._rows.reward.reshape(-1, world.steps)
    weights /= weights.sum(0)
    means = (weights * reward).sum(0)
    reach = 1.96 * np.linalg.norm((weights * (reward - means)).sum(1))
    low, high = result["interval"]
    return {
        "estimate": result["estimate"],
        "interval": [-np.inf if low is None else low, np.inf if high is None else high],
        "error": result["standard_error"],
        "warned": bool(result["warnings"]),
        "weighting": [means.sum() - reach, means.sum() + reach],
    }


def peak_memory(world: Shop) -> Record:
    return trial(world, 0) | {"gigabytes": peak_bytes() / 1e9}
