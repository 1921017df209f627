"""A command's words, checked and turned into Hydra overrides. Hydra's own complaints are not for users."""

import os
import re
import sys
from dataclasses import dataclass
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException

from torchope.base.errors import TorchopeError
from torchope.base.paths import expanded
from torchope.cli import keys
from torchope.cli.composition import defaults, own_settings
from torchope.cli.console import chosen, suggestion
from torchope.cli.keys import PARTS, SWEEPABLE
from torchope.cli.quoting import in_grammar, written
from torchope.cli.shell import unquoted
from torchope.cli.usage import heading
from torchope.logs.rows import ROLES
from torchope.results.wording import listed

_OPTIONS = {"-m": "--multirun", "-c": "--cfg", "-cd": "--config-dir", "-cn": "--config-name"}
# Where a command has one of these keys, any key with its prefix is an argument that its taker checks.
_OPEN = {key: f"{key}." for key in PARTS} | {"env._target_": "env.", "experiment.env.name": "experiment.env."}


@dataclass(frozen=True)
class Request:
    command: str
    values: dict[str, str]  # by key, in Hydra's grammar
    sweeping: bool
    showing: bool

    @property
    def overrides(self) -> list[str]:
        groups = keys.groups(self.command)
        return [
            f"{key}={value}" if key in groups or "hydra" in key[:7] else f"++{keys.node(key)}={value}"
            for key, value in self.values.items()
        ]

    def choices(self, key: str) -> list[str]:
        """The values that a key takes over all jobs; none if it was not given."""
        if key not in self.values:
            return []
        override = _parsed(key, self.values[key])
        if override.is_sweep_override():
            return [choice.strip("'\"") for choice in override.sweep_string_iterator()]
        return [str(override.value())]


def parse(command: str, words: list[str]) -> Request:
    pairs, options = _options(command, words)
    sweeping = "--multirun" in options
    values = {key: in_grammar(key, value, sweeping) for key, value in pairs}
    if options.keys() & {"--config-dir", "--config-name"}:
        values = _over_files(command, values, options)
    request = Request(command, _with_env(values), sweeping, "--cfg" in options)
    _check_keys(request)
    for key, value in request.values.items():
        if _parsed(key, value).is_sweep_override() and not sweeping:
            raise TorchopeError(_too_many(command, key))
    return request


def _options(command: str, words: list[str]) -> tuple[list[tuple[str, str]], dict[str, str]]:
    pairs, options, rest = [], {}, unquoted(words)
    while rest:
        name, _, value = (word := rest.pop(0)).partition("=")
        if (name := _OPTIONS.get(name, name)) not in _OPTIONS.values():
            pairs.append(_pair(command, word))
            continue
        follows = rest and not value and (name.startswith("--config") or (name, rest[0]) == ("--cfg", "job"))
        options[name] = rest.pop(0) if follows else value
    if "--multirun" in options and command not in SWEEPABLE:
        raise TorchopeError(f"--multirun is for {listed(SWEEPABLE)}. Run {command} once for each case.")
    if options.keys() >= {"--multirun", "--cfg"}:
        raise TorchopeError("--cfg shows one job's config. Leave out --multirun.")
    return pairs, options


def _over_files(command: str, typed: dict[str, str], options: dict[str, str]) -> dict[str, str]:
    """The typed values, over those of the user's named file and of the user's files that they choose."""
    folder, values = expanded(options.get("--config-dir", ".")), dict[str, str]()
    own = [group for group in keys.GROUPS if (folder / group / f"{typed.get(group)}.yaml").is_file()]
    names = [f"{group}/{typed[group]}" for group in own]
    if "--config-name" in options or not own:
        names.insert(0, options.get("--config-name", command).removesuffix(".yaml"))
    for name in names:
        if not (file := Path(folder, f"{name}.yaml")).is_file():
            raise TorchopeError(f"There is no file {file}. Give --config-dir FOLDER --config-name NAME.")
        if re.search(rb"(?m)^(hydra:|[^#\n]* hydra/)", file.read_bytes()):
            raise TorchopeError(f"{file} has settings for Hydra itself. Give those on the command line.")
        values |= _with_env({key: written(value) for key, value in own_settings(folder, name).items()})
    # So that a _target_ finds a module beside the file.
    sys.path.append(str(folder.resolve()))
    return values | _with_env({key: value for key, value in typed.items() if key not in own})


def _with_env(values: dict[str, str]) -> dict[str, str]:
    implied = [name for key, name in (("env.path", "logs"), ("env._target_", "own")) if key in values]
    return values | {"env": implied[0]} if implied and "env" not in values else values


def _pair(command: str, word: str) -> tuple[str, str]:
    key, equals, value = word.partition("=")
    if word.startswith("-"):
        raise TorchopeError(
            f"There is no option {key}. Settings have no dashes, as in {key.lstrip('-')}={value or 'VALUE'}; "
            f"`torchope {command} --help` lists them."
        )
    if not equals and command in ("train", "improve", "inspect") and os.path.isfile(word):
        raise TorchopeError(f"{word!r} is not of the form key=value. For logs, write env.path={word}.")
    if not (key and equals):
        raise TorchopeError(
            f"{word!r} is not of the form key=value. Put quotes around a setting that holds spaces. "
            f"For example: {heading(command)[1]}"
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
        cures.append(f"""For a list write "{key}=[a,b]", and for a name with a comma "{key}='a,b'".""")
    if command in SWEEPABLE:
        cures.append("For one run with each, add --multirun.")
    return f"{key} was given several values. {' '.join(cures) or 'Give one.'}"


def _check_keys(request: Request) -> None:
    command, groups = request.command, keys.groups(request.command)
    for group, usual in groups.items():
        offered = sorted(keys.options(group), key=lambda name: name != usual)
        if not (usual or group in request.values):
            raise TorchopeError(f"Say which one with {group}=NAME: {', '.join(offered)}.")
        for name in request.choices(group):
            if group == "env" and name not in offered and os.path.isfile(name):
                raise TorchopeError(f"There is no env={name}. For a file, write env.path={name}.")
            chosen(group, name, offered)
    # The files of these two groups differ in their keys.
    varying = "env" if "env" in groups else "experiment"
    for choice in [[f"{varying}={name}"] for name in request.choices(varying) if varying in groups] or [[]]:
        _refuse_others(request, groups | defaults(command, *choice))


def _refuse_others(request: Request, usual: keys.Config) -> None:
    known = {key for key in usual if not key.startswith(("experiment.title", "experiment.parts"))}
    opened = tuple(prefix for key, prefix in _OPEN.items() if key in known)
    for key in request.values:
        if key.lstrip("+").startswith(("hydra.", "hydra/")):
            if not request.sweeping:
                raise TorchopeError(f"{key} applies only with --multirun. A run's folder is set by out=.")
        elif key not in known and not f"{key}.".startswith(opened):
            where = f" with env={usual['env']}" if key.startswith("env.") and "env" in usual else ""
            raise TorchopeError(
                f"{request.command} has no key {key}{where}.{_hint(request.command, key, known)} "
                f"`torchope {request.command} --help` lists the keys."
            )


def _hint(command: str, key: str, known: set[str]) -> str:
    if command == "evaluate" and key.split(".")[0] in ("env", "latent"):
        return " The checkpoint fixes the logs and the latent model: train again to change them."
    worlds = keys.options("env") if key.startswith("env.") else []
    if homes := [name for name in reversed(worlds) if key in defaults("inspect", f"env={name}")]:
        return f" It belongs to env={' or '.join(homes)}."
    if same_ending := sorted(name for name in known if name.endswith(f".{key.split('.')[-1]}")):
        return f" Did you mean {' or '.join(same_ending)}?"
    if key.startswith("env.columns."):
        return f"{suggestion(key, known)} The roles are: {', '.join(ROLES)}."
    if key.endswith(("epochs", "max_steps")) and "ratio.steps" in known:
        return " latent.steps and ratio.steps set the length of training."
    return suggestion(key, sorted(known))
