"""What each format can hold besides a plain table, and the limits on it."""

import datetime
import gzip
import json

import numpy as np
import pandas as pd
import pytest

from torchope import Logs, TorchopeError
from torchope.logs import limits
from torchope.logs.formats import records

STEP = '{"state": 0, "action": 0, "reward": 1}'


def test_parquet_parts_keep_every_column_and_their_counting_order(tmp_path, inside):
    pytest.importorskip("pyarrow")
    for part in range(12):
        own = {"state": [part], "action": [0], "reward": [part + 0.5 if part else 0]}
        pd.DataFrame(own | ({"proxy": [part + 0.25]} if part else {})).to_parquet(
            tmp_path / f"part.{part}.pq"
        )
    (tmp_path / "_SUCCESS").touch()
    logs = Logs.read(tmp_path)
    assert inside.rows(logs).reward.tolist() == [0, *np.arange(1, 12) + 0.5]
    np.testing.assert_equal(inside.rows(logs).proxies[:, 0], [np.nan, *np.arange(1, 12) + 0.25])
    assert "Some parts lack these columns, which are empty there: proxy" in str(logs)


def test_partitioned_parquet(frame, tmp_path, assert_same):
    pytest.importorskip("pyarrow")
    frame.to_parquet(tmp_path / "logs", partition_cols=["trajectory"])
    assert_same(Logs.read(tmp_path / "logs"), Logs.read(frame))


def test_arrow_times_lists_and_structs(tmp_path, assert_same, inside):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    times = [datetime.datetime(2025, 1, day) for day in (2, 1, 3)]
    rest = {"step": times, "action": ["a", "b", "a"], "reward": [1.0, 2.0, 3.0]}
    points = [[0.5, 1.5], [2.5, 3.5], [4.5, 5.5]]
    expected = Logs.read(rest | {"state": np.array(points)})
    assert inside.rows(expected).reward.tolist() == [2, 1, 3]
    for state in (points, [{"0": first, "1": second} for first, second in points]):
        table = arrow.table(rest | {"state": state})
        parquet.write_table(table, tmp_path / "logs.parquet")
        assert_same(Logs.read(table.to_pandas(types_mapper=pd.ArrowDtype)), expected)
        assert_same(Logs.read(tmp_path / "logs.parquet"), expected)


def test_a_lone_surrogate_is_spelled_out(saved, inside):
    steps = [{"state": "a\ud83d", "action": 0, "reward": 1}, {"state": "b", "action": 0, "reward": 1}]
    for source in (steps, saved(json.dumps(steps), "logs.json")):
        logs = Logs.read(source)
        assert inside.rows(logs).state_columns[0].categories == ("a\\ud83d", "b")
        assert b"ud83d" in str(logs).encode()


@pytest.mark.parametrize("name", ["logs.jsonl.gz", "logs.csv.gz"])
def test_a_small_file_that_unpacks_without_end_is_refused(name, saved, monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED", 1000)
    with pytest.raises(TorchopeError, match="unpacks to over"):
        Logs.read(saved(gzip.compress(f"{STEP}\n".encode() * 100_000), name))


@pytest.mark.parametrize("around", ["{}", "[{}]"])
def test_one_huge_json_object_is_refused(around, saved):
    huge = '{"state": [' + "0.12345678," * (records.BLOCK // 4) + "0]}"
    with pytest.raises(TorchopeError, match="over the limit"):
        Logs.read(saved(around.format(huge), "logs.json"))


def test_a_json_array_on_one_line_is_read_in_pieces_and_counted(saved, monkeypatch, inside):
    monkeypatch.setattr(records, "BLOCK", 100)
    path = saved(json.dumps([{"state": 0, "action": 0, "reward": row} for row in range(50)]), "logs.json")
    assert inside.rows(Logs.read(path)).reward.tolist() == list(range(50))
    monkeypatch.setattr(limits, "MAX_ROWS", 20)
    with pytest.raises(TorchopeError, match="20 rows"):
        Logs.read(path)


@pytest.mark.parametrize("content", [None, "", "state,action\n0,0\n", "state,action,reward\n0,0,0\n"])
def test_a_files_name_cannot_steer_the_terminal(content, tmp_path):
    path = tmp_path / "a\x1b[2J.csv"
    if content is not None:
        path.write_text(content)
    try:
        text = str(Logs.read(path))
    except TorchopeError as error:
        text = str(error)
    assert "\x1b" not in text
    assert "a\\x1b[2J.csv" in text


@pytest.mark.parametrize(("between", "names"), [(" ", " "), (",", ","), (" ", ","), ("\t", ", ")])
def test_numpys_text_files(between, names, tmp_path, assert_same, inside):
    values, roles = np.array([[0, 1, 0.5], [1, 0, -2], [1, 1, 3]]), ["state", "action", "reward"]
    expected, path = Logs.read(dict(zip(roles, values.T, strict=True))), tmp_path / "logs.txt"
    np.savetxt(path, values, delimiter=between, header="Ward B\n" + names.join(roles))
    assert_same(Logs.read(path), expected)
    np.savetxt(path, values, delimiter=between)
    with pytest.raises(TorchopeError, match=r"no header.*column_1, column_2, column_3"):
        Logs.read(path)
    rows = inside.rows(Logs.read(path, columns={role: f"column_{at}" for at, role in enumerate(roles, 1)}))
    assert rows.reward.tolist() == [0.5, -2, 3]


@pytest.fixture
def workbook(tmp_path):
    def save(lines, change=lambda sheet: None):
        book = pytest.importorskip("openpyxl").Workbook()
        for line in lines:
            book.active.append(line)
        change(book.active)
        book.save(tmp_path / "logs.xlsx")
        return tmp_path / "logs.xlsx"

    return save


def test_a_formula_with_no_value_is_refused_if_it_is_used(workbook, inside):
    path = workbook([["state", "action", "reward", "terminal"], [0, 0, 1, 0], [1, 0, 2, "=A3"]])
    with pytest.raises(TorchopeError, match="row 3 holds a formula that was never calculated"):
        Logs.read(path)
    assert inside.rows(Logs.read(path, columns={"terminal": []})).reward.tolist() == [1, 2]


def test_merged_cells_and_a_styled_cell_far_away(workbook, inside):
    def change(sheet):
        sheet.merge_cells("A2:A3")
        sheet["XFD20000"].number_format = "0.0"

    lines = [["trajectory", "state", "action", "reward"], ["Ann", 0, 0, 1], [None, 1, 0, 2], ["Bo", 0, 0, 3]]
    assert inside.rows(Logs.read(workbook(lines, change))).trajectory.tolist() == [0, 0, 1]


def test_times_of_day_in_a_workbook(workbook, inside):
    lines = [[datetime.time(hour), 0, 0, hour] for hour in (9, 8, 10, 13)]
    rows = inside.rows(Logs.read(workbook([["step", "state", "action", "reward"], *lines])))
    assert rows.reward.tolist() == [8, 9, 10, 13]
    assert rows.follows.tolist() == [False, True, True, False]


def test_a_reward_merged_over_several_rows_is_asked_about(workbook):
    lines = [["state", "action", "reward"], [0, 0, 1], [1, 0, None]]
    with pytest.raises(TorchopeError, match="merged cell of reward"):
        Logs.read(workbook(lines, lambda sheet: sheet.merge_cells("C2:C3")))


def test_a_flag_merged_over_several_rows_holds_for_the_last(workbook, doubts, inside):
    lines = [["state", "action", "reward", "terminal"], [0, 0, 1, 1], [1, 0, 2, None], [1, 0, 2, 1]]
    logs = Logs.read(workbook(lines, lambda sheet: sheet.merge_cells("D2:D3")))
    assert (
        inside.rows(logs).terminal.tolist() == [False, True, True]
        and "merged cell" in doubts(logs)[0].message
    )


def test_visits_under_merged_headings(workbook, inside):
    def change(sheet):
        for area in ("A1:A2", "B1:D1", "E1:G1"):
            sheet.merge_cells(area)

    head = [["trajectory", "Visit 1", None, None, "Visit 2"], [None, *["state", "action", "reward"] * 2]]
    rows = inside.rows(Logs.read(workbook([*head, ["Ann", 0, 0, 1, 1, 1, 2], ["Bo", 1, 0, 3]], change)))
    assert (rows.trajectory.tolist(), rows.reward.tolist()) == ([0, 0, 1], [1, 2, 3])
