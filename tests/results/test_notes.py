"""What was noticed and dealt with is shown everywhere, and is no warning."""

import html
import json

import pytest

from torchope import Comparison


@pytest.fixture(scope="module")
def noted(clinic):
    """Every other trajectory stops early."""
    frame = clinic.frame().drop(columns=["next_state", "terminal"])
    return clinic.shown(frame[(frame.step < 10) | (frame.trajectory % 2 == 0)]).compare([clinic.policy])


def test_a_note_is_in_python_the_printout_the_report_and_the_file(noted, tmp_path):
    (result,) = noted.policies
    (note,) = result.notes
    assert note.code == "censoring" and "50 times" in note.message and not result.warnings
    noted.save(tmp_path)
    report = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    for text in (str(noted), str(result), report, html.unescape(result._repr_html_())):
        assert f"Note (censoring): {note.message}" in " ".join(text.split()) and "Warning (" not in text
    assert "No check raised a warning" in report
    (entry,) = json.loads((tmp_path / "result.json").read_bytes())["policies"]
    assert (entry["notes"], entry["warnings"]) == ([{"code": note.code, "message": note.message}], [])
    assert Comparison.read(tmp_path).policies[0].notes == result.notes


def test_a_note_names_its_policies_unless_all_have_it(comparison):
    even, unheard = comparison.policies
    assert not even.notes and [note.code for note in unheard.notes] == ["policy"]
    assert "Note (policy) for unheard: " in str(comparison)
