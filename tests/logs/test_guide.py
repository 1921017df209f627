"""The guide's commands, run as they stand, and what it says that they show."""

import json
import re
import shlex
from pathlib import Path

from torchope.cli import main
from torchope.worlds import make

GUIDE = (Path(__file__).parents[2] / "docs" / "guide.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", GUIDE, re.DOTALL)


def test_the_guide_leads_from_a_file_to_the_right_decision(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (rules,) = blocks("python")
    Path("rules.py").write_text(rules)
    for line in "".join(blocks("sh")).splitlines():
        program, *words = shlex.split(line)
        assert (program, main(words)) == ("torchope", 0), line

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
