"""Everything that a release promises, against the lists in surface/.

A line may be added to those lists. One that is changed or taken out breaks somebody's script.
"""

import inspect
import json
import pkgutil
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

import torchope
from torchope.base.hardware import ACCELERATORS, STRATEGIES
from torchope.base.naming import EVALUATION
from torchope.base.settings import _CHOICES, Hardware, Settings
from torchope.cli import keys, main
from torchope.cli.composition import compose, defaults
from torchope.studies import benchmarks

PROMISED = Path(__file__).with_name("surface")


def signature(function):
    """Without annotations, which may be spelled anew."""
    own = inspect.signature(function)
    bare = [item.replace(annotation=item.empty) for item in own.parameters.values()]
    return str(inspect.Signature(bare))


def members(label, value):
    for name in dir(value):
        if not name.startswith("_"):
            member = getattr(value, name)
            yield f"python {label}.{name}{signature(member) if inspect.isroutine(member) else ''}"


def python(model, comparison):
    yield from members("torchope", torchope)
    result = comparison.policies[1]
    given = (model._logs, model, comparison, comparison.differences[0], result, result.warnings[0])
    for value in (*given, result.estimates["unadjusted"]):
        yield from members(type(value).__name__, value)
    yield f"python TorchopeError is a {torchope.TorchopeError.__base__.__name__}"
    yield from (f"setting fit {name}={value}" for name, value in asdict(Settings()).items())
    yield from (f"setting evaluate {name}" for name in EVALUATION.values())
    yield from (f"setting trainer {name}={value}" for name, value in asdict(Hardware()).items())
    for name, choices in (_CHOICES | {"accelerator": ACCELERATORS, "strategy": STRATEGIES}).items():
        yield from (f"choice {name}={choice}" for choice in choices)


def packages():
    for found in pkgutil.walk_packages(torchope.__path__, "torchope."):
        if found.ispkg:
            package = import_module(found.name)
            for name in vars(package).get("__all__", ()):
                assert hasattr(package, name)
                yield f"name {found.name}.{name}"


def commands():
    for command in keys.COMMANDS:
        own = {key: value for key, value in defaults(command).items() if not key.startswith("env.")}
        yield from (f"key {command} {key}={value}" for key, value in own.items())
    for name in keys.options("env"):
        own = {
            key: value for key, value in defaults("train", f"env={name}").items() if key.startswith("env.")
        }
        yield from (f"key env={name} {key}={value}" for key, value in own.items())
    yield from (f"choice trainer={name}" for name in keys.options("trainer"))
    for name in keys.options("experiment"):
        config = compose("reproduce", [f"experiment={name}"])["experiment"]
        config = {key: value for key, value in config.items() if key not in ("parts", "title")}
        yield f"choice experiment={name}"
        yield from (f"key reproduce {key}" for key in paths(config, "experiment"))
    yield from (f"choice suite={name}" for name in benchmarks.NAMES)


def paths(value, path):
    if isinstance(value, dict):
        for name, item in value.items():
            yield from paths(item, f"{path}.{name}")
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for item in value:
            yield from paths(item, f"{path}[]")
    else:
        yield path


def run(folder):
    """Too short to converge, so that it has warnings."""
    short = ["env.trajectories=20", "latent.steps=5", "ratio.steps=5", "sensitivity.strength=2"]
    assert main(["train", "env=ward", "baselines=true", *short, f"out={folder}"]) == 0
    yield from (f"file {path.name}" for path in folder.iterdir())
    yield from (f"field {path}" for path in paths(json.loads((folder / "result.json").read_bytes()), ""))


def before_its_additions(line):
    """A keyword that has a default breaks no call."""
    return line.replace(" reads=(),", "").replace(", actions=None)", ")")


def test_the_public_surface_is_the_promised_one(model, comparison, tmp_path):
    found = {*python(model, comparison), *packages(), *commands(), *run(tmp_path)}
    promised = {line for file in PROMISED.iterdir() for line in file.read_text().splitlines()}
    assert sorted(promised - found - {*map(before_its_additions, found)}) == [], "These promises are broken."
    assert sorted(found - promised) == [], "Make these private, or document them and add them to the list."
