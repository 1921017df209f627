"""Checkpoints as format 1 wrote them. Later releases must open these, so they are never written again."""

import json
from pathlib import Path

import pytest

import torchope

FOLDER = Path(__file__).parent / "format1"


@pytest.mark.parametrize(("name", "stored"), json.loads((FOLDER / "contents.json").read_text()).items())
def test_a_format_1_checkpoint_opens_whole(clinic, name, stored):
    model = torchope.load(FOLDER / f"{name}.ckpt")
    assert len(model._logs) == stored["rows"]
    assert model._logs._rows.reward.sum() == pytest.approx(stored["reward"])
    assert model._posterior.full[:3].amax(1).tolist() == pytest.approx(stored["belief"], abs=1e-4)
    assert len(model._fitted.confounder.rivals) == stored["rivals"]
    result = model.evaluate(clinic.policy)
    assert result.identification == stored["identification"]
    assert result.estimate == pytest.approx(stored["estimate"], abs=0.02)
