"""A world with the settings of a fit, and the name under which its runs are kept."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from torchope import Logs, Model, fit
from torchope.base.settings import Settings
from torchope.policies import Target
from torchope.studies.store import Job, Record
from torchope.worlds import World, make


@dataclass(frozen=True)
class Case:
    env: str
    options: dict[str, Any] = field(default_factory=dict)  # of the world
    settings: dict[str, Any] = field(default_factory=dict)  # of the fit

    @property
    def world(self) -> World:
        return make(self.env, **self.options)

    def changed(self, **options: Any) -> Self:
        return replace(self, options=self.options | options)

    def using(self, **settings: Any) -> Self:
        return replace(self, settings=self.settings | settings)

    def _departures(self) -> list[str]:
        """Only what differs from the defaults, so that two ways to say the same thing share their runs."""
        world = _differences(self.world, make(self.env))
        return [*(f"env.{pair}" for pair in world), *_differences(Settings(**self.settings), Settings())]

    def __str__(self) -> str:
        return f"`{' '.join([self.env, *self._departures()])}`"

    def job(self, function: Callable[..., Record], seed: int, *arguments: Any, kind: str = "") -> Job:
        folder = f"{self.env}/{','.join(self._departures()) or 'default'}"
        return Job(f"{folder}/{kind or function.__name__}-{seed}", function, (self, seed, *arguments))

    def target(self, policy: Any, logs: Logs) -> Target:
        settings = Settings(**self.settings)
        return self.world.target(policy, logs, settings.objective, settings.gamma)

    def drawn(self, seed: int) -> tuple[Logs, Target]:
        """Logs and one policy. The policies take the seeds in turn, so that the runs are independent."""
        logs, policies = self.world.simulate(seed), self.world.default_policies
        return logs, self.target(policies[seed % len(policies)], logs)

    def fit(self, logs: Logs, seed: int) -> Model:
        settings = dict(self.settings)
        if settings.get("latent") == "oracle":
            settings["latent"] = self.world.oracle(logs)
        return fit(logs, seed=seed, **settings)


def _differences(chosen: Any, default: Any) -> list[str]:
    return [f"{key}={value}" for key, value in asdict(chosen).items() if value != getattr(default, key)]


MODELWIN = Case("modelwin")
GRIDWORLD = Case("gridworld", {"behavior": 0.3})
PAPER_GRIDWORLD = Case("gridworld")
WARD = Case("ward")
CLINIC = Case("clinic")
DRIFT = Case("drift")
