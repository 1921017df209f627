"""The text of --help, from the comments in conf/. A command's file opens with its purpose and an example."""

import re
import textwrap

from torchope.cli import keys
from torchope.cli.composition import defaults


def heading(command: str) -> list[str]:
    return re.findall(r"(?m)^# (.*)", (keys.CONF / f"{command}.yaml").read_text("utf-8"))[:2]


def overview() -> str:
    return "\n".join(
        [
            "Usage: torchope COMMAND [key=value ...]\n",
            "Estimate a policy's long-run value from logs with a hidden confounder.\n",
            *(f"  {command:11}{heading(command)[0]}" for command in keys.COMMANDS),
            "\nTry `torchope train env=ward`. `torchope COMMAND --help` lists a command's keys.",
        ]
    )


def of_command(command: str) -> str:
    (purpose, example), groups = heading(command), keys.groups(command)
    lines = [f"Usage: torchope {command} [key=value ...]\n\n{purpose}\n\n  {example}\n\nKeys and defaults:"]
    meanings = _comments(command)
    for group, name in groups.items():
        own = _comments(f"{group}/{name}", f"{group}.") if name else {}
        meanings = (
            own | meanings | {group: f"{meanings[f'defaults.{group}']}: {', '.join(keys.options(group))}"}
        )
    shown = {key: value for key, value in (groups | defaults(command)).items() if not key.startswith("env.")}
    lines += [_entry(_pair(key, value), meanings[key]) for key, value in sorted(shown.items())]
    for name in keys.options("env") if "env" in groups else ():
        pairs = [_pair(*item) for item in defaults(command, f"env={name}").items() if item[0][:4] == "env."]
        lines.append(_entry(f"  with env={name}", " ".join(pairs)))
    lines += ["\nOptions:", _entry("--cfg job", "Print the config and stop")]
    lines.append(
        _entry("--config-dir, --config-name", "The folder and name of your own YAML file of settings")
    )
    if command in keys.SWEEPABLE:
        lines.append(_entry("-m, --multirun", "Run a job for each combination, as in seed=0,1,2"))
    return "\n".join(lines)


def _comments(file: str, prefix: str = "") -> dict[str, str]:
    """The comment beside each key of a file that is at most two deep."""
    found, parent, text = {}, "", (keys.CONF / f"{file}.yaml").read_text("utf-8")
    for indent, name, comment in re.findall(r"(?m)^([ -]*)(\w+):.*?(?:  # (.*))?$", text):
        found[f"{prefix}{parent if indent else ''}{name}".removesuffix(".name")] = comment
        parent = parent if indent else f"{name}."
    return found


def _pair(key: str, default: object) -> str:
    return f"{key}={'' if default is None else str(default).lower() if type(default) is bool else default}"


def _entry(key: str, meaning: str) -> str:
    return textwrap.fill(meaning, 100, initial_indent=f"  {key:29}", subsequent_indent=" " * 31)
