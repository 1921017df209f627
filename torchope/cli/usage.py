"""The text of --help."""

import textwrap
from importlib import metadata

from torchope.base.errors import TorchopeError
from torchope.cli import keys
from torchope.cli.console import suggestion
from torchope.logs.rows import ROLES

# Each command's purpose, and an example of its keys.
SUMMARIES = {
    "train": (
        "Learn the confounder from logs, and evaluate policies",
        "env=logs env.path=ward.csv 'policy=[treat.csv,wait.csv]' out=runs/ward",
    ),
    "evaluate": (
        "Evaluate more policies with a saved model",
        "checkpoint=runs/ward/model.ckpt policy=other.csv out=runs/other",
    ),
    "simulate": ("Write a simulated world's logs and policy files", "env=ward out=sample"),
    "inspect": ("Show how a log file is understood, and what is wrong with it", "env.path=ward.csv"),
    "reproduce": ("Run one of the paper's experiments and draw its figures", "experiment=modelwin"),
    "benchmark": ("Measure the figures in the docs", "seeds=3"),
}
SWEEPABLE = ("train", "evaluate")

_MEANINGS = {
    "checkpoint": "A run's model.ckpt",
    "policy": "A table, file.py:function, a world's own policy, or a [list] of them",
    "out": "The folder to write (default: one under outputs/)",
    "overwrite": "Replace what a finished run left in that folder",
    "seed": "The seed of everything random",
    "latent": "The confounder's posterior: neural, oracle, given or none",
    "latent.kind": "discrete or continuous",
    "latent.levels": "How many values a discrete confounder takes, or auto",
    "latent.steps": "Training steps of the latent model (default: chosen from the logs)",
    "objective": "average, episode or discounted",
    "gamma": "The discount, for objective=discounted",
    "ratio": "How the stationary ratio is found: game or kernel",
    "ratio.moment": "flow, or the paper's stationary",
    "ratio.steps": "Training steps of the game (default: chosen from the logs)",
    "weights": "The balancing weights: free or simplex",
    "baselines": "Also run the paper's four baselines (discrete states)",
    "trainer.accelerator": "cpu, cuda or auto",
    "trainer.devices": "Processes or GPUs on each machine",
    "trainer.num_nodes": "Machines",
    "trainer.strategy": "auto, ddp or ddp_find_unused_parameters_true",
    "suite": "A suite or a [list] of them (default: all)",
    "seeds": "Seeds for each figure (default: the suite's own)",
}


def command_named(word: str) -> str:
    if word not in SUMMARIES:
        raise TorchopeError(
            f"There is no command {word!r}.{suggestion(word, SUMMARIES)} "
            f"The first word is one of: {', '.join(SUMMARIES)}."
        )
    return word


def version() -> str:
    return f"torchope {metadata.version('torchope')}"


def overview() -> str:
    return "\n".join(
        [
            "Usage: torchope COMMAND [key=value ...]\n",
            "Estimate a policy's long-run value from logs with a hidden confounder.\n",
            *(f"  {command:11}{purpose}" for command, (purpose, _) in SUMMARIES.items()),
            "\nTry `torchope train env=ward`. `torchope COMMAND --help` lists a command's keys.",
        ]
    )


def of_command(command: str) -> str:
    purpose, example = SUMMARIES[command]
    lines = [f"Usage: torchope {command} [key=value ...]\n", f"{purpose}.\n"]
    lines += [f"  torchope {command} {example}\n", "Keys, with their defaults:"]
    if command == "reproduce":
        lines.append(_entry("experiment=", ", ".join(keys.experiments())))
        lines.append(_entry("experiment.KEY=", "Change one of its settings, which --cfg job shows"))
    lines += [_entry(_shown(key, value), _MEANINGS[key]) for key, value in keys.defaults(command).items()]
    if command in ("train", "simulate", "inspect"):
        lines += ["\nWhere the logs come from, with each one's keys:", *_environments(command)]
    lines += ["\nOptions:", _entry("--cfg job", "Print the config and stop")]
    if command in SWEEPABLE:
        lines.append(_entry("-m, --multirun", "Run a job for each combination, as in seed=0,1,2"))
    return "\n".join(lines)


def _environments(command: str) -> list[str]:
    lines = []
    for name in keys.environments():
        own = [_shown(key, value) for key, value in keys.env_defaults(name).items() if ".columns." not in key]
        if name != "logs":
            lines.append(_entry(f"env={name}", " ".join(own)))
        elif command != "simulate":
            roles = f"env.columns.ROLE=, where ROLE is one of: {', '.join(ROLES)}"
            lines += [_entry("env=logs", " ".join(own)), _entry("", roles)]
    return lines


def _shown(key: str, default: object) -> str:
    text = str(default).lower() if isinstance(default, bool) else str(default)
    return f"{key}={'' if default is None else text}"


def _entry(key: str, meaning: str) -> str:
    return textwrap.fill(meaning or "-", 100, initial_indent=f"  {key:27}", subsequent_indent=" " * 29)
