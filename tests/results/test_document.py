"""result.json: what is written is read back, and what cannot be read says why."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

from torchope import Comparison, TorchopeError


def test_a_saved_result_reads_back_whole(document, tmp_path, opened):
    document["policies"][0]["name"] = "dosis höher 治療"
    comparison = opened(document)
    comparison.save(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["report.html", "result.json"]
    for path in (tmp_path, tmp_path / "result.json"):
        assert Comparison.read(path) == comparison
        assert Comparison.read(path).to_dict() == document


def test_attributes_are_the_documents_figures(document, opened):
    document["policies"][1]["warnings"] = [{"code": "overlap", "message": "Thin."}]
    comparison = opened(document)
    treat, wait = comparison.policies
    assert (treat.name, treat.estimate, treat.identification) == ("treat", -2.41, "proxy")
    assert treat.interval == pytest.approx((-2.45, -2.37))
    assert (treat.estimates["unadjusted"].value, treat.estimates["paper"].interval) == (-4.1, None)
    assert treat.diagnostics["effective_sample_size"] == 9120.4
    assert not treat.warnings
    assert [(warning.code, warning.message) for warning in wait.warnings] == [("overlap", "Thin.")]
    (difference,) = comparison.differences
    assert (difference.first, difference.second, difference.estimate) == ("treat", "wait", 1.03)
    assert difference.distinguishable


def test_numpy_values_and_unbounded_ends_become_strict_json(document, tmp_path):
    document["policies"][0] |= {"estimate": np.float32(-2.5), "interval": np.array([-np.inf, 1.0])}
    document["policies"][0]["diagnostics"]["imbalance"] = math.nan
    Comparison._from_dict(document).save(tmp_path)
    written = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)["policies"][0]
    assert (written["estimate"], written["interval"]) == (-2.5, [None, 1.0])
    assert written["diagnostics"]["imbalance"] is None


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_an_estimate_that_is_not_finite_is_no_result(document, value):
    document["policies"][1]["estimate"] = value
    with pytest.raises(TorchopeError, match="wait is not a finite number"):
        Comparison._from_dict(document)


def test_changing_a_copy_leaves_the_result_alone(document, opened):
    comparison = opened(document)
    comparison.to_dict()["policies"][0]["interval"][0] = 99
    comparison.policies[0].to_dict()["estimates"].clear()
    assert comparison.to_dict() == document


def test_a_result_that_the_first_release_wrote_still_opens(tmp_path):
    # Never write this file again: it stands for the results that people have kept.
    kept = Path(__file__).parents[1] / "releases" / "format1" / "result.json"
    comparison, written = Comparison.read(kept), json.loads(kept.read_text())
    assert [policy.name for policy in comparison.policies] == ["treat", "wait"]
    for policy, entry in zip(comparison.policies, written["policies"], strict=True):
        assert (policy.estimate, list(policy.interval)) == (entry["estimate"], entry["interval"])
        assert f"{policy.estimate:.3f}" in str(comparison)
    comparison.save(tmp_path)
    assert json.loads((tmp_path / "result.json").read_text()) == written
    assert "treat is better than wait" in (tmp_path / "report.html").read_text()


def test_the_fixed_fields_are_enough_and_later_ones_are_kept(tmp_path):
    policy = {
        "name": "treat",
        "estimate": -2.41,
        "interval": [-2.45, None],
        "truth": None,
        "estimates": {},
        "diagnostics": {},
        "warnings": [{"code": "a_later_code", "message": "Take care."}],
    }
    fixed = {"format": 1, "objective": "average", "level": 0.95, "identification": "proxy"}
    document = fixed | {"policies": [policy], "differences": [], "a_later_field": [1]}
    (tmp_path / "result.json").write_text(json.dumps(document))
    Comparison.read(tmp_path).save(tmp_path / "again")
    assert Comparison.read(tmp_path / "again").to_dict() == document
    assert "at least -2.450" in (tmp_path / "again" / "report.html").read_text()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (None, "Cannot read"),
        (b"", "is not JSON"),
        (b'{"format": 1, "polic', "is not JSON"),
        (b"\x80\x02}q", "is not JSON"),
        (b"[1, 2]", "not a result"),
        (b'{"format": 2}', "has format 2"),
        (b'{"format": 1}', "is damaged"),
        (b'{"format": 1, "identification": "proxy", "policies": []}', "is damaged"),
    ],
)
def test_an_unreadable_result_names_the_cause(tmp_path, content, words):
    if content is not None:
        (tmp_path / "result.json").write_bytes(content)
    with pytest.raises(TorchopeError, match=words):
        Comparison.read(tmp_path)


def test_a_failed_write_leaves_the_earlier_files(document, tmp_path, monkeypatch, opened):
    opened(document).save(tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    document["policies"][0]["estimate"] = 0.0
    with pytest.raises(TorchopeError, match="No space left"):
        opened(document).save(tmp_path)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before
