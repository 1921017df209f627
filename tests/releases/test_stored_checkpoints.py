"""Checkpoints as each format wrote them. Later releases must open these, so they are never written again."""

import json
from pathlib import Path

import pytest

import torchope

FOLDER = Path(__file__).parent / "format1"
SECOND = Path(__file__).parent / "format2"


@pytest.mark.parametrize(("name", "stored"), json.loads((FOLDER / "contents.json").read_text()).items())
def test_a_format_1_checkpoint_opens_whole(clinic, name, stored, inside):
    model = torchope.load(FOLDER / f"{name}.ckpt")
    assert f"Model of {stored['rows']:,} rows" in repr(model)
    assert inside.rows(inside.fitted(model).logs).reward.sum() == pytest.approx(stored["reward"])
    assert inside.fitted(model).posterior.full[:3].amax(1).tolist() == pytest.approx(
        stored["belief"], abs=1e-4
    )
    assert len(inside.fitted(model).confounder.alternatives) == stored["rivals"]
    result = model.evaluate(clinic.policy)
    assert result.identification == stored["identification"]
    # The correction for unfinished training used to take its full step, which can overshoot.
    step = result.diagnostics.get("training_correction", 0) * result.to_dict()["standard_error"]
    assert result.estimate == pytest.approx(stored["estimate"], abs=max(0.02, step / 2))


@pytest.mark.parametrize(("name", "stored"), json.loads((SECOND / "contents.json").read_text()).items())
def test_a_format_2_checkpoint_opens_whole(clinic, name, stored, inside, codes):
    model = torchope.load(SECOND / f"{name}.ckpt")
    assert f"Model of {stored['rows']:,} rows" in repr(model)
    assert inside.fitted(model).posterior.full[:3].amax(1).tolist() == pytest.approx(
        stored["belief"], abs=1e-4
    )
    comparison = model.compare([clinic.policy])
    assert comparison.to_dict()["confounder"]["links"] == stored["links"]
    (result,) = comparison.policies
    if name == "graded":
        # Its logs are too short for the long run, on which the recorded figure rested alone.
        assert "horizon" in codes(result) and result.interval[0] < stored["estimate"] < result.interval[1]
        assert abs(result.estimate - clinic.truth) < abs(stored["estimate"] - clinic.truth) / 2
    else:
        assert result.estimate == pytest.approx(stored["estimate"], abs=0.02)
