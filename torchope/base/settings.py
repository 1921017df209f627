"""Every choice that a fit takes, with its default."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict, dataclass
from numbers import Integral, Real

from torchope.base.errors import TorchopeError

MAX_LEVELS, MAX_HORIZON = 16, 100_000
NO_ORACLE = (
    "latent=oracle needs a simulated world. For your own posterior, add posterior_* columns to the logs and "
    "use latent=given."
)
# The dependences that the latent model may have beyond the paper's. Each is a setting.
LINKS = (
    "lasts",
    "follows_state",
    "follows_action",
    "proxies_read_state",
    "proxies_sway",
    "proxies_share_errors",
    "reward_follows_move",
)

_CHOICES = {
    "objective": ("average", "episode", "discounted", "horizon"),
    "prefer": ("higher", "lower"),
    "latent": ("neural", "bridge", "oracle", "given", "none"),
    "history": ("auto", "none"),
    "kind": ("auto", "discrete", "continuous"),
    "ratio": ("game", "kernel"),
    "moment": ("flow", "stationary"),
    "values": ("auto", "kernel", "neural"),
    "weights": ("free", "simplex"),
}


@dataclass(frozen=True)
class Settings:
    seed: int = 0
    objective: str = "average"
    gamma: float = 0.99
    horizon: int | None = None
    latent: str = "neural"
    kind: str = "auto"
    levels: int | str = "auto"
    lasts: bool | str = "auto"
    follows_state: bool | str = "auto"
    follows_action: bool | str = "auto"
    proxies_read_state: bool | str = "auto"
    proxies_sway: bool | str = "auto"
    proxies_share_errors: bool | str = "auto"
    proxies_copied: bool | str = "auto"
    reward_follows_move: bool | str = "auto"
    latent_steps: int | None = None
    ratio: str = "game"
    moment: str = "flow"
    ratio_steps: int | None = None
    weights: str = "free"
    baselines: bool = False
    strength: float | None = None
    values: str | type = "auto"  # or the user's learner
    prefer: str = "higher"
    by: str | None = None
    outcome_proxies: tuple[str, ...] = ()
    action_proxies: tuple[str, ...] = ()
    history: str = "auto"

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices and not (
                name == "values" and isinstance(value, type)
            ):
                raise TorchopeError(f"{name} cannot be {value!r}. Choose one of: {', '.join(choices)}.")
        for name in (*LINKS, "proxies_copied"):
            words = ("auto", "trait") if name == "lasts" else ("auto",)
            if (value := getattr(self, name)) not in (*words, True, False):
                raise TorchopeError(
                    f"{name} cannot be {value!r}. Choose one of: {', '.join(words)}, true, false."
                )
        if not _whole(self.seed, 0, 2**63 - 1):
            raise TorchopeError(f"seed must be a whole number, 0 or more, not {self.seed!r}.")
        if not (isinstance(self.gamma, Real) and 0 <= self.gamma < 1):
            raise TorchopeError(
                f"gamma must be at least 0 and below 1, not {self.gamma!r}. "
                "For an undiscounted return, use objective=episode."
            )
        if self.horizon is not None and not _whole(self.horizon, 1, MAX_HORIZON):
            raise TorchopeError(
                f"horizon must be a whole number from 1 to {MAX_HORIZON:,}, not {self.horizon!r}."
            )
        if self.levels != "auto" and not _whole(self.levels, 2, MAX_LEVELS):
            raise TorchopeError(
                f"levels must be 'auto' or a whole number from 2 to {MAX_LEVELS}, not {self.levels!r}. "
                "For no confounder use latent=none; for a graded one, latent.kind=continuous."
            )
        for name in ("latent_steps", "ratio_steps"):
            if (value := getattr(self, name)) is not None and not _whole(value, 1, 10**9):
                raise TorchopeError(f"{name} must be a whole number, 1 or more, not {value!r}.")
        if not isinstance(self.by, str | None):
            raise TorchopeError(f"by must be the name of one state column, not {self.by!r}.")
        if self.baselines not in (True, False):
            raise TorchopeError(f"baselines must be true or false, not {self.baselines!r}.")
        if self.strength is not None:
            if isinstance(self.strength, bool) or not (
                isinstance(self.strength, Real) and 1 <= self.strength <= 1e6
            ):
                raise TorchopeError(
                    f"strength must be a number from 1 to a million, not {self.strength!r}. It is the most "
                    "by which anything hidden could multiply the odds of an action: try 2."
                )
            object.__setattr__(self, "strength", float(self.strength))
        self._check_roles()
        # NumPy scalars would keep a checkpoint from loading safely.
        for name, value in vars(self).items():
            if hasattr(value, "item"):
                object.__setattr__(self, name, value.item())

    def _check_roles(self) -> None:
        for role in ("outcome_proxies", "action_proxies"):
            given = getattr(self, role)
            names = [given] if isinstance(given, str) else [] if given is None else given
            if not isinstance(names, Iterable):
                raise TorchopeError(f"{role} must be a list of proxy columns, not {given!r}.")
            object.__setattr__(self, role, tuple(map(str, names)))
        if both := [name for name in self.outcome_proxies if name in self.action_proxies]:
            raise TorchopeError(
                f"outcome_proxies and latent.action_proxies both name {both[0]}. A column that moves both "
                "the action and the outcomes is no proxy: make it a part of the state."
            )

    def plain(self) -> dict[str, object]:
        return asdict(self) | {"values": getattr(self.values, "__name__", self.values)}

    @property
    def sign(self) -> int:
        """What turns a value into one of which more is better."""
        return -1 if self.prefer == "lower" else 1

    @property
    def needs_table(self) -> bool:
        return self.baselines or (bool(self.by) and self.objective == "average")

    @property
    def steps(self) -> int | None:
        """The horizon, if that is the objective."""
        if self.objective == "horizon" and self.horizon is None:
            raise TorchopeError("objective=horizon needs the number of steps. Give it, as in horizon=10.")
        return self.horizon if self.objective == "horizon" else None


@dataclass(frozen=True)
class Search:
    """How a better policy is looked for. No checkpoint stores it."""

    caution: float = 1.0
    leaves: int | None = None
    reads: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        reads = (
            self.reads if isinstance(self.reads, list | tuple) else [self.reads] * (self.reads is not None)
        )
        if any(name not in ("proxies", "history") for name in reads):
            raise TorchopeError(
                f"improve.reads takes proxies, history or a list of both, not {self.reads!r}."
            )
        object.__setattr__(self, "reads", tuple(reads))
        if isinstance(self.caution, bool) or not (
            isinstance(self.caution, Real) and 0 <= self.caution <= 1e12
        ):
            raise TorchopeError(
                f"improve.caution must be a finite number, 0 or more, not {self.caution!r}. It is the "
                "standard errors by which a departure must pay: try 1."
            )
        if self.leaves is not None and not _whole(self.leaves, 1, 64):
            raise TorchopeError(f"improve.leaves must be a whole number from 1 to 64, not {self.leaves!r}.")


@dataclass(frozen=True)
class Hardware:
    """Where Lightning trains. It belongs to the machine, so no checkpoint stores it."""

    accelerator: str = "cpu"
    devices: int = 1
    num_nodes: int = 1
    strategy: str = "auto"


def check_names(settings: Iterable[str], known: Collection[str], subject: str) -> None:
    for name in settings:
        if name not in known:
            raise TorchopeError(f"{subject} has no setting {name!r}. Its settings are {', '.join(known)}.")


def idle_gamma(settings: Settings) -> str:
    return f"gamma has no effect on objective={settings.objective}. To discount, set objective=discounted."


def idle_horizon(settings: Settings) -> str:
    return (
        f"horizon has no effect on objective={settings.objective}. To sum the first steps, set "
        "objective=horizon. A simulated world's length is env.horizon."
    )


def _whole(value: object, low: int, high: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high
