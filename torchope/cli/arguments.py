"""A command's words, checked and turned into Hydra overrides. Hydra's own complaints are not for users."""

import os
from dataclasses import dataclass

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException

from torchope.base.errors import TorchopeError
from torchope.cli import keys
from torchope.cli.composition import compose
from torchope.cli.console import suggestion
from torchope.cli.quoting import in_grammar
from torchope.cli.usage import SUMMARIES, SWEEPABLE
from torchope.logs.rows import ROLES


@dataclass(frozen=True)
class Request:
    command: str
    values: dict[str, str]  # by key, in Hydra's grammar
    sweeping: bool
    showing: bool

    @property
    def overrides(self) -> list[str]:
        return [f"{keys.node(key)}={value}" for key, value in self.values.items()]

    def choices(self, key: str) -> list[str]:
        """The values that a key takes over all jobs; none if it was not given."""
        if key not in self.values:
            return []
        override = _parsed(key, self.values[key])
        if override.is_sweep_override():
            return [choice.strip("'\"") for choice in override.sweep_string_iterator()]
        return [str(override.value())]


def parse(command: str, words: list[str]) -> Request:
    pairs, sweeping, showing = _options(command, words)
    values = {}
    for word in pairs:
        key, value = _pair(command, word)
        values[key] = in_grammar(key, value, sweeping)
    if command == "train" and "env.path" in values:
        values.setdefault("env", "logs")
    request = Request(command, values, sweeping, showing)
    _check_keys(request)
    for key, value in values.items():
        if _parsed(key, value).is_sweep_override() and not sweeping:
            raise TorchopeError(_too_many(command, key))
    return request


def _options(command: str, words: list[str]) -> tuple[list[str], bool, bool]:
    pairs, sweeping, showing = [], False, False
    for previous, word in zip(["", *words], words, strict=False):
        if word in ("-m", "--multirun"):
            sweeping = True
        elif word in ("-c", "--cfg", "--cfg=job"):
            showing = True
        elif not (word == "job" and previous in ("-c", "--cfg")):
            pairs.append(word)
    if sweeping and command not in SWEEPABLE:
        raise TorchopeError(f"--multirun is for {' and '.join(SWEEPABLE)}. Run {command} once for each case.")
    if sweeping and showing:
        raise TorchopeError("--cfg shows one job's config. Leave out --multirun.")
    return pairs, sweeping, showing


def _pair(command: str, word: str) -> tuple[str, str]:
    key, equals, value = word.partition("=")
    if word.startswith("-"):
        raise TorchopeError(
            f"There is no option {key}. Settings have no dashes, as in {key.lstrip('-')}={value or 'VALUE'}; "
            f"`torchope {command} --help` lists them."
        )
    if not equals and command in ("train", "inspect") and os.path.isfile(word):
        raise TorchopeError(f"{word!r} is not of the form key=value. For logs, write env.path={word}.")
    if not (key and equals):
        raise TorchopeError(
            f"{word!r} is not of the form key=value. Put quotes around a setting that holds spaces. "
            f"For example: torchope {command} {SUMMARIES[command][1]}"
        )
    # Hydra's sign for a new key is harmless: every key exists already.
    return key if key.lstrip("+").startswith("hydra") else key.lstrip("+"), value


def _parsed(key: str, value: str) -> Override:
    try:
        return OverridesParser.create().parse_override(f"{key}={value}")
    except HydraException:
        raise TorchopeError(
            f"Cannot read the value of {key}={value}. Close every bracket and quote, and put quotes around "
            f"""text with unusual signs: "{key}='text'"."""
        ) from None


def _too_many(command: str, key: str) -> str:
    cures = []
    if key in ("policy", "suite") or key.startswith(("env.col", "env.cat", "env.meas", "experiment.")):
        cures.append(f"""For a list write '{key}=[a,b]', and for a name with a comma "{key}='a,b'".""")
    if command in SWEEPABLE:
        cures.append("For one run with each, add --multirun.")
    return f"{key} was given several values. {' '.join(cures) or 'Give one.'}"


def _check_keys(request: Request) -> None:
    known = set(keys.defaults(request.command))
    if request.command in ("train", "simulate", "inspect"):
        names = _chosen(request, "env", keys.environments()) or [compose(request.command, [])["env"]["name"]]
        for name in names:
            _refuse_others(request, known | {"env", *keys.env_defaults(name)}, f" with env={name}")
    elif request.command == "reproduce":
        if not _chosen(request, "experiment", keys.experiments()):
            raise TorchopeError(f"Say which one with experiment=NAME: {', '.join(keys.experiments())}.")
        settings = compose("reproduce", [f"experiment={request.values['experiment']}"])["experiment"]
        offered = {key: value for key, value in settings.items() if key not in ("title", "parts")}
        _refuse_others(request, known | set(_paths("experiment", offered)))
    else:
        _refuse_others(request, known)


def _paths(key: str, value: object) -> list[str]:
    below = value.items() if isinstance(value, dict) else ()
    return [key, *(path for name, item in below for path in _paths(f"{key}.{name}", item))]


def _chosen(request: Request, key: str, offered: list[str]) -> list[str]:
    names = request.choices(key)
    for name in names:
        if name not in offered:
            hint = f" For a file, write env.path={name}." if key == "env" and os.path.isfile(name) else ""
            raise TorchopeError(
                f"There is no {key}={name}.{hint or suggestion(name, offered)} "
                f"Choose one of: {', '.join(offered)}."
            )
    return names


def _refuse_others(request: Request, known: set[str], setting: str = "") -> None:
    for key in request.values:
        if key.lstrip("+").startswith(("hydra.", "hydra/")):
            if not request.sweeping:
                raise TorchopeError(f"{key} applies only with --multirun. A run's folder is set by out=.")
        elif key not in known:
            where = setting if key.startswith("env.") else ""
            raise TorchopeError(
                f"{request.command} has no key {key}{where}.{_hint(request.command, key, known)} "
                f"`torchope {request.command} --help` lists the keys."
            )


def _hint(command: str, key: str, known: set[str]) -> str:
    if command == "evaluate" and key.split(".")[0] in ("env", "latent"):
        return " The checkpoint fixes the logs and the latent model: train again to change them."
    if homes := [name for name in keys.environments() if key in keys.env_defaults(name)]:
        return f" It belongs to env={' or '.join(homes)}."
    if same_ending := sorted(name for name in known if name.endswith(f".{key.split('.')[-1]}")):
        return f" Did you mean {' or '.join(same_ending)}?"
    if key.startswith("env.columns."):
        return f"{suggestion(key, known)} The roles are: {', '.join(ROLES)}."
    if key.endswith(("epochs", "max_steps")) and "ratio.steps" in known:
        return " latent.steps and ratio.steps set the length of training."
    return suggestion(key, sorted(known))
