"""docs/design.md: its map, and its worked example as it stands."""

import json
import re
import runpy
import subprocess
import sys
import tomllib
from importlib import import_module
from pathlib import Path

import pytest
from torch import nn

from torchope.cli import main

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "design.md").read_text(encoding="utf-8")


def test_the_map_has_the_layers_in_order_and_what_each_promises():
    rows = re.findall(r"(?m)^\| `(\w+)` \|[^|]*\|(.*)\|$", PAGE.split("## The five")[0])
    layers = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"][0]
    assert [name for name, _ in rows] == layers["layers"][::-1]
    for name, listed in rows:
        promised = vars(import_module(f"torchope.{name}")).get("__all__", [])
        assert sorted(re.findall(r"`(\w+)`", listed)) == sorted(promised)


def test_the_library_and_the_command_do_not_load_the_studies():
    script = "import sys, torchope, torchope.cli.commands; torchope.fit; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split()
    assert "torchope.model" in loaded and "torchope.studies" not in loaded


def test_the_worked_example_trains_its_network_on_its_world(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    code = dict(re.findall(r"(?s)```(\w+)\n(.*?)```", PAGE)[::-1])
    Path("mine").mkdir()
    Path("mine/garden.py").write_text(code["python"])
    Path("mine/garden.yaml").write_text(code["yaml"])
    seen, forward = [], nn.Sequential.forward

    def watched(network, states):
        if isinstance(network[1], nn.Tanh) and network[0].out_features == 16:
            seen.append(network[0].weight.detach().clone())
        return forward(network, states)

    monkeypatch.setattr(nn.Sequential, "forward", watched)
    result = runpy.run_path("mine/garden.py", run_name="__main__")["result"]
    assert not seen[0].allclose(seen[-1])
    assert result.truth == pytest.approx(0.6) and result.estimate == pytest.approx(0.6, abs=0.06)
    assert result.estimates["unadjusted"].value < 0.4 and not result.warnings
    assert main(code["sh"].split()[1:]) == 0
    (policy,) = json.loads(Path("runs/garden/result.json").read_bytes())["policies"]
    assert policy["estimates"]["balanced"]["value"] == pytest.approx(result.estimates["balanced"].value)
    assert (policy["estimate"], policy["truth"]) == pytest.approx((result.estimate, 0.6))


def test_the_example_of_a_learner_gives_the_true_value():
    example = {}
    exec(re.findall(r"(?s)```python\n(.*?)```", PAGE)[-1], example)
    result, usual = (
        example["result"],
        example["model"].evaluate(example["world"].target("treat", example["logs"])),
    )
    assert result.interval[0] < result.truth < result.interval[1] and not result.warnings
    assert 0 < abs(result.estimate - usual.estimate) < result.to_dict()["standard_error"]
