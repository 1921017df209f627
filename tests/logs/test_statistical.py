"""The files of Stata, SAS and SPSS, against the same logs written plainly."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from torchope import Logs, TorchopeError
from torchope.policies import resolve

readstat = pytest.importorskip("pyreadstat")

CODES = pd.DataFrame(
    {
        "id": [1, 1, 1, 2, 2],
        "step": [0, 1, 2, 0, 1],
        "state": [2, 1, 1, 1, 2],
        "action": [0, 1, 1, 0, 1],
        "reward": [0, 0, 1, 0, 0],
        "terminal": [0, 0, 1, 0, 0],
    }
)
LABELS = {
    "step": {0: "baseline"},
    "state": {1: "léger", 2: "grave"},
    "action": {0: "wait", 1: "treat"},
    "reward": {0: "alive", 1: "dead"},
    "terminal": {0: "alive", 1: "dead"},
}
NAMED = CODES.assign(state=CODES.state.map(LABELS["state"]), action=CODES.action.map(LABELS["action"]))


def read(source, **options):
    return Logs.read(source, columns={"trajectory": "id"}, **options)


@pytest.fixture(params=["dta", "sav", "zsav"])
def written(request, tmp_path):
    def write(frame, labels, name="logs"):
        path = tmp_path / f"{name}.{request.param}"
        if request.param == "dta":
            readstat.write_dta(frame, path, variable_value_labels=labels)
        else:
            readstat.write_sav(frame, path, variable_value_labels=labels, compress=request.param == "zsav")
        return path

    return write


def test_labels_name_categories_and_numbers_keep_their_codes(written, assert_same):
    logs = read(written(CODES, LABELS))
    assert_same(logs, read(NAMED))
    assert "reward was read by its codes (0 = alive, 1 = dead)" in str(logs)


def test_a_flag_goes_by_yes_and_no_however_they_are_coded(written, assert_same):
    labels = LABELS | {"terminal": {1: "Yes", 2: "No"}}
    assert_same(read(written(CODES.assign(terminal=2 - CODES.terminal), labels)), read(NAMED))


def test_a_next_state_takes_the_labels_of_the_state(written, assert_same):
    after = pd.Series([1, 1, 2, 2, 1])
    plain = NAMED.assign(next_state=after.map(LABELS["state"]))
    assert_same(read(written(CODES.assign(next_state=after), LABELS)), read(plain))


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        ({1: "mild"}, [2, "mild", "mild", "mild", 2]),
        ({1: "other", 2: "Other"}, ["Other (2)", "other (1)", "other (1)", "other (1)", "Other (2)"]),
        ({1: "mild", 2: "other", 3: "other"}, ["other", "mild", "mild", "mild", "other"]),
    ],
)
def test_codes_with_no_label_or_the_same_one_stay_apart(written, assert_same, labels, names):
    assert_same(read(written(CODES, LABELS | {"state": labels})), read(NAMED.assign(state=names)))


def test_amounts_keep_their_codes_but_for_one_that_says_missing(written, assert_same):
    labels = LABELS | {"proxy": {0: "none", -9: "Refused"}}
    logs = read(written(CODES.assign(proxy=[0, 1.5, -9, 2.5, 1]), labels), measurements="state")
    plain = NAMED.assign(proxy=[0, 1.5, np.nan, 2.5, 1], state=CODES.state)
    assert_same(logs, read(plain, measurements="state"))
    doses = pd.DataFrame({"id": 1, "state": 0, "action": np.arange(300) % 299, "reward": 0})
    assert_same(read(written(doses, {"action": {0: "none"}})), read(doses))


def test_one_row_a_person_keeps_its_labels(written, inside):
    wide = pd.DataFrame(
        {"id": [1, 2], "state1": [1, 2], "action1": [0, 1], "state2": 1, "action2": 1, "reward": 1}
    )
    labels = {f"{stem}{visit}": LABELS[stem] for stem in ("state", "action") for visit in (1, 2)}
    rows = inside.rows(read(written(wide, labels)))
    assert [rows.actions[code] for code in rows.action] == ["wait", "treat", "treat", "treat"]
    with pytest.raises(TorchopeError, match="label all visits alike"):
        read(written(wide, labels | {"action2": {1: "wait"}}))


def test_a_policy_table_goes_by_labels_or_codes_as_the_logs_do(written, inside):
    table = written(
        pd.DataFrame({"state": [1, 2], "action": [0, 1]}), {k: LABELS[k] for k in ("state", "action")}
    )
    # Sorted, the names are grave, léger and treat, wait; and the codes 1, 2 and 0, 1.
    for logs in (NAMED, CODES):
        assert resolve(table, inside.rows(read(logs)), None).probabilities[:, 0].tolist() == [[1, 0], [0, 1]]


def test_declared_missing_values_are_empty(tmp_path, assert_same):
    plain = read(CODES.assign(proxy=[0.5, np.nan, np.nan, 1.5, 2]))
    frame, ranges = CODES.assign(proxy=[0.5, 99, -3, 1.5, 2]), {"proxy": [99, {"lo": -9, "hi": -1}]}
    readstat.write_sav(frame, tmp_path / "logs.sav", missing_ranges=ranges)
    assert_same(read(tmp_path / "logs.sav"), plain)
    frame = CODES.assign(proxy=[0.5, "a", "z", 1.5, 2.0])
    readstat.write_dta(frame, tmp_path / "logs.dta", missing_user_values={"proxy": ["a", "z"]})
    assert_same(read(tmp_path / "logs.dta"), plain)


@pytest.mark.parametrize(
    ("suffix", "writer"), [("dta", "dta"), ("sav", "sav"), ("por", "por"), ("xpt", "xport")]
)
def test_dates_give_the_order_and_the_gaps(suffix, writer, tmp_path, inside):
    days = pd.to_datetime(["2025-03-01", "2025-02-28", "2025-03-05", "2025-01-01", "2025-01-02"])
    getattr(readstat, f"write_{writer}")(
        CODES.assign(step=days.date, reward=range(5)), path := tmp_path / f"logs.{suffix}"
    )
    logs = read(path)
    assert inside.rows(logs).reward.tolist() == [1, 0, 2, 3, 4]
    assert inside.rows(logs).follows.tolist() == [False, True, False, False, True]
    assert "1 days apart" in str(logs)


def test_statas_years_are_numbers(tmp_path, assert_same):
    years = CODES.assign(state=CODES.state + 2000)
    readstat.write_dta(years, tmp_path / "logs.dta", variable_format={"state": "%ty"})
    assert_same(read(tmp_path / "logs.dta"), read(years))


def test_sas_takes_its_labels_from_the_catalogue_beside_it(tmp_path, monkeypatch, assert_same):
    readstat.write_xport(CODES, tmp_path / "logs.xpt", variable_format={"state": "GRADE8.", "action": "ARM"})
    assert_same(read(tmp_path / "logs.xpt"), read(CODES))
    # Only SAS writes a catalogue.
    catalogues = {
        "formats": SimpleNamespace(value_labels={"GRADE": LABELS["state"], "ARM": LABELS["action"]})
    }
    monkeypatch.setattr(readstat, "read_sas7bcat", lambda path: (None, catalogues[path.stem]))
    for name in ("formats", "another"):
        (tmp_path / f"{name}.sas7bcat").touch()
    assert_same(read(tmp_path / "logs.xpt"), read(NAMED))


@pytest.mark.parametrize("suffix", ["dta", "sav", "por", "xpt", "sas7bdat"])
def test_a_file_that_is_not_what_it_says_is_refused(suffix, saved):
    with pytest.raises(TorchopeError, match="damaged, or is not what its extension says"):
        read(saved(CODES.to_csv(), f"logs.{suffix}"))


def test_a_transport_file_that_was_cut_short_is_refused(tmp_path):
    readstat.write_xport(CODES, path := tmp_path / "logs.xpt")
    path.write_bytes(path.read_bytes()[:-48])
    with pytest.raises(TorchopeError, match="damaged"):
        read(path)
