"""The commands by name, and those that need no run's folder. Each takes a plain config."""

import tempfile
from collections.abc import Callable
from pathlib import Path

from torchope.base.errors import TorchopeError
from torchope.base.files import write_atomically
from torchope.base.settings import Settings
from torchope.cli import inputs
from torchope.cli.console import chosen, say
from torchope.cli.folder import fresh_folder, given_folder
from torchope.cli.improving import improve
from torchope.cli.keys import OUTPUTS, Config
from torchope.cli.quoting import quoted
from torchope.cli.runs import evaluate, train
from torchope.cli.shell import command_line
from torchope.logs.formulas import as_csv
from torchope.logs.storage import to_frame
from torchope.policies import inspection
from torchope.worlds import WORLDS, World
from torchope.worlds.world import require_whole


def simulate(config: Config) -> None:
    world = inputs.world_of(config["env"])
    if world is None:
        raise TorchopeError(f"simulate needs a world. Choose env from: {', '.join(WORLDS)}.")
    logs, policies = world.simulate(config["seed"]), _policy_files(world)
    folder = given_folder(config) or fresh_folder(f"{world.name}-logs")
    for name in ("logs.csv", *policies):
        if (folder / name).exists() and not config["overwrite"]:
            raise TorchopeError(f"{folder / name} already exists. Choose another out, or add overwrite=true.")
    write_atomically(folder / "logs.csv", as_csv(to_frame(logs)))
    for name, content in policies.items():
        write_atomically(folder / name, content)
    say(f"Wrote {len(logs):,} rows to {folder / 'logs.csv'}, with {', '.join(policies)} beside it.")
    say(f"To evaluate them:\n  {_next_command(world, folder, list(policies))}")


def _policy_files(world: World) -> dict[str, bytes]:
    """Written aside first, to learn their names before anything of the user's is replaced."""
    with tempfile.TemporaryDirectory() as scratch:
        return {path.name: path.read_bytes() for path in world.write_policies(scratch)}


def _next_command(world: World, folder: Path, files: list[str]) -> str:
    policies = []
    for name in files:
        functions = [f":{function}" for function in world.default_policies] if name.endswith(".py") else [""]
        policies += [f"{folder / name}{function}" for function in functions]
    listing = ",".join(quoted(policy) if set(policy) & set(",[]()") else policy for policy in policies)
    return command_line(
        ["torchope", "train", "env=logs", f"env.path={folder / 'logs.csv'}", f"policy=[{listing}]"]
    )


def inspect(config: Config) -> None:
    world = inputs.world_of(config["env"])
    policies = inputs.policies_of(config, world) if config["policy"] else []
    logs = world.simulate(Settings().seed) if world else inputs.read_logs(config["env"])
    say(inspection.inspect(logs, [world.target(policy, logs) for policy in policies] if world else policies))


def reproduce(config: Config) -> None:
    from torchope.studies import experiments

    experiments.reproduce(config["experiment"], given_folder(config) or OUTPUTS)


def benchmark(config: Config) -> None:
    folder = given_folder(config) or OUTPUTS / "benchmark"
    if config["seeds"] is not None:
        require_whole("seeds", config["seeds"], 1)
    if not isinstance(config["kernel"], bool):
        raise TorchopeError(f"kernel must be true or false, not {config['kernel']!r}.")

    from torchope.studies import benchmarks

    suites = [chosen("suite", str(suite), benchmarks.NAMES) for suite in inputs.listed(config["suite"])]
    cases = [str(case) for case in inputs.listed(config["cases"])]
    benchmarks.run(suites or list(benchmarks.SUITES), folder, config["seeds"], cases, config["kernel"])


COMMANDS: dict[str, Callable[[Config], None]] = {
    command.__name__: command
    for command in (train, evaluate, improve, simulate, inspect, reproduce, benchmark)
}
