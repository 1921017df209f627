"""The clinic's settings. At their defaults it meets the paper's assumptions."""

from dataclasses import dataclass

from torchope.base.errors import TorchopeError
from torchope.worlds.tabular import TabularWorld
from torchope.worlds.world import STICKINESS, require_number, require_whole

# The largest value of each number, none of which may be negative. A strength of 1 is a strong departure.
LARGEST = {
    "confounding": 5,
    "discharge": 1,
    "follows_state": 3,
    "follows_dose": 3,
    "lasts": 0.99,
    "reads_state": 3,
    "sways": 3,
    "shared_error": 1,
    "bystander": 3,
    "bystander_reward": 3,
    "picked": 1,
    "momentum": 3,
}


@dataclass(frozen=True)
class Keys(TabularWorld):
    trajectories: int = 500
    confounding: float = 1.0
    discharge: float = 0.0
    # The confounder
    follows_state: float = 0.0
    follows_dose: float = 0.0
    lasts: float = 0.0
    trait: bool = False
    levels: int = 2
    confounders: int = 1
    graded: bool = False
    # The proxies
    proxies: int = 2
    measured: bool = False
    reads_state: float = 0.0
    sways: float = 0.0
    shared_error: float = 0.0
    baseline: bool = False
    bystander: float = 0.0
    bystander_reward: float = 0.0
    # The labels and the state
    picked: float = 0.0
    momentum: float = 0.0
    picked_by_rule: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for key, largest in LARGEST.items():
            hint = " (for 1, set env.trait=true)" if key == "lasts" else ""
            require_number(f"env.{key}", getattr(self, key), 0, largest, hint)
        for key, low, high in (("levels", 2, 8), ("confounders", 1, 2), ("proxies", 0, 8)):
            require_whole(f"env.{key}", getattr(self, key), low, high)
        for key in ("trait", "graded", "measured", "baseline", "picked_by_rule"):
            if not isinstance(getattr(self, key), bool):
                raise TorchopeError(f"env.{key} must be true or false, not {getattr(self, key)!r}.")
        if self.graded and self.levels != Keys.levels:
            raise TorchopeError("A graded confounder has no levels. Leave out env.levels or env.graded.")
        if self.picked and self.picked_by_rule:
            raise TorchopeError("Labels are picked in one way. Leave out env.picked or env.picked_by_rule.")
        if self.proxies < (needed := bool(self.sways) + self.baseline):
            raise TorchopeError(
                f"env.sways and env.baseline each need their own proxy. Set env.proxies={needed} or more."
            )

    @property
    def kept(self) -> float:
        """The chance that the confounder is kept for another step; if it is graded, its autocorrelation."""
        return 1.0 if self.trait else max(self.lasts, (1 - self.alpha) * STICKINESS)
