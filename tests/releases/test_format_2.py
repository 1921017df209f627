"""What the release of format 2 stored, with its figures. Neither is ever written again."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchope
from torchope.policies.learned.storage import read_learned

FOLDER = Path(__file__).parent / "format2"
ESTIMATES = json.loads((FOLDER / "estimates.json").read_text())
POLICIES = json.loads((FOLDER / "policies.json").read_text())
RESULTS = ["run", "table", "timed", "network", "dose_table", "dose_network"]


@cache
def load(name):
    return torchope.load(FOLDER / f"{name}.ckpt")


def check(result, stored, complete):
    """That release left out rows with no next state. Only where it had none must the figure be the same."""
    low, high = stored["interval"]
    assert low < result.estimate < high
    if complete:
        assert result.estimate == pytest.approx(stored["estimate"], abs=(high - low) / 10)


@pytest.mark.parametrize(("name", "stored"), ESTIMATES.items())
def test_a_checkpoint_opens_whole_and_evaluates_alike(clinic, name, stored, inside):
    model = load(name)
    assert f"Model of {stored['rows']:,} rows" in repr(model)
    assert inside.rows(inside.fitted(model).logs).reward.sum() == pytest.approx(stored["reward"])
    policy = (lambda states: np.full(len(states), 5.0)) if name == "dose" else clinic.policy
    for earlier in stored["results"]:
        result = model.evaluate(policy, **earlier["settings"])
        assert result.identification == stored["identification"]
        check(result, earlier, stored["complete"])


def test_a_model_that_left_out_survivors_warns_also_when_saved_again(clinic, codes, tmp_path):
    load("ragged").save(tmp_path / "again.ckpt")
    models = load("ragged"), torchope.load(tmp_path / "again.ckpt"), load("course")
    first, again, whole = (model.evaluate(clinic.policy, ratio="kernel") for model in models)
    assert codes(first) == {"follow_up"} and "Train again" in first.warnings[0].message
    assert (again.estimate, again.interval, again.warnings) == (
        first.estimate,
        first.interval,
        first.warnings,
    )
    assert "follow_up" not in codes(whole)


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_whole_and_can_be_saved_again(tmp_path, name):
    written = json.loads((FOLDER / name / "result.json").read_bytes())
    comparison = torchope.Comparison.read(FOLDER / name)
    assert comparison.to_dict() == written
    for policy, entry in zip(comparison.policies, written["policies"], strict=True):
        assert (policy.estimate, list(policy.interval)) == (entry["estimate"], entry["interval"])
        assert [warning.code for warning in policy.warnings] == [item["code"] for item in entry["warnings"]]
        assert policy.name in str(comparison) and policy.notes == ()
    comparison.save(tmp_path)
    assert json.loads((tmp_path / "result.json").read_bytes()) == written
    assert written["policies"][0]["name"] in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_run_keeps_its_warning_and_its_bounds_and_is_repeated():
    kept = torchope.Comparison.read(FOLDER / "run")
    again = load("course").compare(
        [FOLDER / "run" / f"{policy.name}.csv" for policy in kept.policies], objective="episode", strength=1.5
    )
    assert "the step was taken into the state" in " ".join(str(kept).split())
    assert kept.policies[0].bounds.interval == pytest.approx((4.656, 6.520), abs=1e-3)
    for old, new in zip(kept.policies, again.policies, strict=True):
        assert [warning.code for warning in old.warnings] == ["step"]
        check(new, old.to_dict(), complete=True)
        assert new.bounds.interval == pytest.approx(old.bounds.interval, abs=0.3)


@pytest.mark.parametrize(("name", "stored"), POLICIES.items())
def test_a_learned_policy_acts_and_earns_as_it_did(name, stored):
    if name.endswith(".json"):
        answer = read_learned(FOLDER / name)(pd.DataFrame({"state": stored["states"]}))
        table = getattr(answer, "table", answer)
        assert list(table.columns) == stored["columns"]
        assert table.to_numpy() == pytest.approx(np.array(stored["answers"]), abs=1e-6)
    check(load(stored["checkpoint"]).evaluate(FOLDER / name, ratio="kernel"), stored, stored["complete"])
