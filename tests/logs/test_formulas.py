"""Names that a spreadsheet would run are written as text, and read back as they were."""

import csv
import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchope
from torchope.cli import main
from torchope.logs.formulas import as_csv
from torchope.worlds import Ward

NAMES = ["=1+1", "+A1", "-", "-2+3", "@SUM(A1)", "＝2+2", "'=1+1", "'tis", "a=b", '=T("a,b")']


def cells(text):
    return [cell for line in csv.reader(io.StringIO(text)) for cell in line]


def formulas(path):
    found = cells(path.read_text(encoding="utf-8"))
    numbers = pd.to_numeric(pd.Series(found), errors="coerce").notna()
    return [
        cell for cell, plain in zip(found, numbers, strict=True) if cell[:1] in set("=+-@\t\r") and not plain
    ]


def test_only_what_could_be_a_formula_is_marked():
    frame = pd.DataFrame({"=a": ["=1+1", "\t=2", "\r@b", "-3", "-1e-3", "c", None], "b": -1.5})
    assert cells(as_csv(frame))[::2] == ["'=a", "'=1+1", "'=2", "'@b", "-3", "-1e-3", "c", ""]
    assert cells(as_csv(frame))[3::2] == ["-1.5"] * 7 and frame.iloc[0, 0] == "=1+1"


def test_logs_read_back_to_the_same_names(tmp_path, inside):
    frame = pd.DataFrame({"state": NAMES * 3, "=dose": NAMES[::-1] * 3, "reward": -1.5})
    (tmp_path / "logs.csv").write_text(as_csv(frame), encoding="utf-8")
    written, direct = (
        inside.rows(torchope.Logs.read(source, columns={"action": "=dose"}))
        for source in (tmp_path / "logs.csv", frame)
    )
    assert not formulas(tmp_path / "logs.csv")
    assert written.actions == direct.actions == written.state_columns[0].categories == tuple(sorted(NAMES))
    assert (written.action == direct.action).all()


@pytest.fixture(scope="module")
def named():
    random = np.random.default_rng(0)
    state, action = random.integers(2, size=(2, 400))
    table = {"@ward": np.array(["-a", "'+b"])[state], "action": np.array(["=1+1", "'=2"])[action]}
    logs = torchope.Logs.read(table | {"reward": 1.0 * (state == action)}, columns={"state": "@ward"})
    return torchope.fit(logs, latent="none", ratio="kernel")


def test_a_learned_policy_is_text_and_is_the_same_policy(named, tmp_path):
    found = named.improve()
    found.save(tmp_path)
    assert "'=1+1" in cells((tmp_path / "policy.csv").read_text()) and not formulas(tmp_path / "policy.csv")
    assert named.evaluate(tmp_path / "policy.csv").estimate == pytest.approx(1, abs=0.01)


def test_a_table_that_was_written_with_no_marks_reads_as_before(named, tmp_path):
    (tmp_path / "raw.csv").write_text("@ward,action\n-a,=1+1\n'+b,'=2\n")
    assert formulas(tmp_path / "raw.csv") == ["@ward", "-a", "=1+1"]
    assert named.evaluate(tmp_path / "raw.csv").estimate == pytest.approx(1, abs=0.01)


def test_a_worlds_files_are_text(tmp_path, monkeypatch, inside):
    tabulate = Ward._tabulate
    monkeypatch.setattr(Ward, "_tabulate", lambda world: replace(tabulate(world), actions=("=1+1", "@b,c")))
    assert main(["simulate", "env=ward", "env.trajectories=5", f"out={tmp_path}"]) == 0
    assert [formulas(path) for path in tmp_path.iterdir()] == [[]] * 3
    model = torchope.fit(tmp_path / "logs.csv", latent="none", ratio="kernel")
    assert inside.rows(inside.fitted(model).logs).actions == ("=1+1", "@b,c")
    assert "unlogged" not in str(model.evaluate(tmp_path / "treat.csv").warnings)
