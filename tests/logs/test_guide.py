"""The guide's commands, run as they stand, and what it says that they show."""

import json
import re
import runpy
import shlex
from pathlib import Path

from torchope import Comparison
from torchope.cli import main
from torchope.worlds import make

GUIDE = (Path(__file__).parents[2] / "docs" / "guide.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", GUIDE, re.DOTALL)


def run_all(commands):
    for line in "".join(commands).splitlines():
        program, *words = shlex.split(line)
        assert (program, main(words)) == ("torchope", 0), line


def test_the_guide_leads_from_a_cohort_to_a_risk_curve(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cohort.py").write_text(blocks("python")[1])
    runpy.run_path("cohort.py")
    run_all(blocks("sh")[-1:])
    comparison = Comparison.read("runs/cohort")
    curves = comparison.to_frame("curves").query("minus == ''")
    for name, factors in (("always", (0.7, 0.2)), ("never", (1, 1))):
        curve = curves[curves.policy == name]
        truth = sum(1 - (1 - 0.12 * factor) ** curve.step for factor in factors) / 2
        assert len(curve) == 6 and truth.between(curve.band_low, curve.band_high).all()
    difference = comparison.to_dict()["differences"][0]
    assert difference["groups_differ"] and 0.4 < difference["ratio"]["estimate"] < 0.6
    assert list(comparison.to_frame().ruled_out) == [False, True] and not comparison.policies[0].warnings


def test_the_guide_leads_from_a_file_to_the_right_decision(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rules.py").write_text(blocks("python")[0])
    run_all(blocks("sh")[:-1])

    ward, rule = (json.loads(Path("runs", run, "result.json").read_bytes()) for run in ("ward", "rule"))
    treat, wait = ward["policies"]
    assert treat["warnings"] == wait["warnings"] == []
    assert ward["differences"][0]["interval"][0] > 0
    assert treat["estimates"]["unadjusted"]["value"] < wait["estimates"]["unadjusted"]["value"]
    assert Path("runs/ward/report.html").is_file()

    world = make("ward", trajectories=20)
    truth = world.target("rules.py:from_three", world.simulate(0)).truth
    (own,) = rule["policies"]
    assert abs(own["estimate"] - truth) < 0.1
