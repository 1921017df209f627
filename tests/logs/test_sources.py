import gzip
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from torchope import Logs, TorchopeError
from torchope.logs import storage
from torchope.logs.rows import Column


def arrays(frame):
    return {name: np.array(column.tolist()) for name, column in frame.items()}


def structured(frame):
    return np.rec.fromarrays(list(arrays(frame).values()), names=list(frame))


def test_a_clean_table_gives_exactly_these_rows(frame, inside):
    rows = inside.rows(Logs.read(frame))
    assert rows.state_columns == (Column("state", ("calm", "fièvre")),)
    assert rows.action_column == Column("action", (0, 5, 10))
    assert rows.proxy_columns == (Column("proxy"),)
    assert rows.states.tolist() == [[0], [1]]
    assert rows.state.tolist() == [1, 0, 0, 0, 1]
    assert rows.next_state.tolist() == [0, 0, -1, 1, -1]
    assert rows.action.tolist() == [2, 0, 1, 0, 2]
    assert rows.reward.tolist() == [-1.5, 0.25, 1234.5, 0, -2]
    assert rows.trajectory.tolist() == [0, 0, 0, 1, 1]
    assert rows.follows.tolist() == [False, True, True, False, True]
    assert rows.terminal.tolist() == [False, False, True, False, False]
    np.testing.assert_equal(rows.proxies[:, 0], [0.5, -0.25, np.nan, 1.5, 2])


WRITERS = {
    "logs.csv": lambda frame, path: frame.to_csv(path, index=False),
    "indexed.csv": lambda frame, path: frame.to_csv(path),
    "logs.tsv.gz": lambda frame, path: frame.to_csv(path, sep="\t", index=False),
    "logs.parquet": lambda frame, path: frame.set_index(["trajectory", "step"]).to_parquet(path),
    "logs.XLSX": lambda frame, path: frame.to_excel(path, index=False, startrow=2, engine="openpyxl"),
    "logs.jsonl.gz": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "logs.json": lambda frame, path: frame.to_json(path, orient="records", indent=1),
    "logs.npz": lambda frame, path: np.savez(path, **arrays(frame)),
    "logs.npy": lambda frame, path: np.save(path, structured(frame)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_rows(name, frame, tmp_path, assert_same):
    WRITERS[name](frame, tmp_path / name)
    assert_same(Logs.read(tmp_path / name), Logs.read(frame))


@pytest.mark.parametrize(
    "convert",
    [
        arrays,
        structured,
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.to_dict("records"),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.astype("category"),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype({"reward": "float32", "action": "uint8", "terminal": bool}),
        lambda frame: pytest.importorskip("polars").DataFrame(frame.to_dict("list")),
        lambda frame: pytest.importorskip("polars").LazyFrame(frame.to_dict("list")),
        Logs.read,
    ],
)
def test_every_object_gives_the_same_rows(convert, frame, assert_same):
    assert_same(Logs.read(convert(frame)), Logs.read(frame))


def test_logs_neither_change_their_source_nor_change_with_it(frame, inside):
    source, before = arrays(frame), frame.copy()
    logs = Logs.read(source)
    source["reward"][:] = 0
    assert inside.rows(logs).reward[0] == -1.5
    Logs.read(frame)
    pd.testing.assert_frame_equal(frame, before)


def test_vectors_spread_over_columns_in_their_own_order(tmp_path, assert_same, inside):
    points = np.random.default_rng(0).normal(size=(4, 12)).round(3)
    rest = {"action": [0, 1, 0, 1], "reward": [0.0] * 4}
    logs = Logs.read({"state": points, "proxy": points[:, :2], **rest})
    np.testing.assert_equal(inside.rows(logs).states, points)
    np.testing.assert_equal(inside.rows(logs).proxies, points[:, :2])
    lists = pd.DataFrame({"state": points.tolist(), "proxy": points[:, :2].tolist(), **rest})
    lists.to_json(tmp_path / "logs.jsonl", orient="records", lines=True)
    assert_same(Logs.read(tmp_path / "logs.jsonl"), logs)
    np.testing.assert_equal(
        inside.rows(Logs.read({"obs": points, **rest}, columns={"state": "obs"})).states, points
    )


@pytest.mark.filterwarnings("ignore")
def test_a_data_set_written_by_minari(tmp_path, monkeypatch, assert_same):
    minari, spaces = pytest.importorskip("minari"), pytest.importorskip("gymnasium.spaces")
    from minari.data_collector import EpisodeBuffer

    def episode(observations, actions, ended):
        last = [False] * (len(actions) - 1) + [True]
        return EpisodeBuffer(
            observations=np.array(observations, dtype=np.float32),
            actions=np.array(actions),
            rewards=[1.0 + action for action in actions],
            terminations=[flag and ended for flag in last],
            truncations=[flag and not ended for flag in last],
            infos={"proxy": np.arange(len(observations))},
        )

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    dataset = minari.create_dataset_from_buffers(
        "walk-v0",
        [
            episode([[0.5, 1.5], [1.5, 2.5], [2.5, 0.5]], [1, 0], True),
            episode([[3.5, 0], [4.5, 1]], [1], False),
        ],
        observation_space=spaces.Box(0, 5, (2,)),
        action_space=spaces.Discrete(2),
    )
    expected = {
        "trajectory": [0, 0, 1],
        "state": [[0.5, 1.5], [1.5, 2.5], [3.5, 0]],
        "next_state": [[1.5, 2.5], [2.5, 0.5], [4.5, 1]],
        "action": [1, 0, 1],
        "reward": [2, 1, 2],
        "terminal": [0, 1, 0],
        "proxy": [0, 1, 0],
    }
    for source in (dataset, tmp_path / "walk-v0"):
        assert_same(Logs.read(source), Logs.read(expected))


def test_the_sheet_with_the_logs_is_found_unless_there_are_two(frame, tmp_path, assert_same):
    def book(*sheets):
        with pd.ExcelWriter(tmp_path / "logs.xlsx") as writer:
            for name, sheet in sheets:
                sheet.to_excel(writer, sheet_name=name, index=False)
        return tmp_path / "logs.xlsx"

    logs = Logs.read(book(("About", pd.DataFrame({"author": ["Ann"]})), ("Data", frame)))
    assert_same(logs, Logs.read(frame))
    assert "Read the sheet Data, and not About" in str(logs)
    with pytest.raises(TorchopeError, match="several sheets: May, June"):
        Logs.read(book(("May", frame), ("June", frame)))


@pytest.mark.parametrize(
    ("name", "module", "package"),
    [
        ("a.parquet", "pyarrow.dataset", "pyarrow"),
        ("a.xlsx", "openpyxl", "openpyxl"),
        ("", "h5py", "h5py"),
        ("a.hdf5", "h5py", "h5py"),
    ],
)
def test_a_missing_reader_names_its_install_command(name, module, package, saved, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    path = saved("x", name) if name else saved("{}", "metadata.json").parent
    with pytest.raises(TorchopeError, match=f"pip install '?{package}"):
        Logs.read(path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.parquet", b"state,action", "damaged"),
        ("a.xlsx", b"", "damaged"),
        ("a.csv.gz", gzip.compress(b"state,action,reward\n" * 99)[:-12], "damaged"),
        ("a.csv", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
        ("a.pkl", b"x", "can run code"),
        ("a.xls", b"x", "Save it as .xlsx"),
        ("a.jsonl", b'{"state": 1}\n{"state": \n', "Line 2 of a.jsonl is not valid JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unreadable_file_gets_a_plain_message(name, content, message, saved):
    with pytest.raises(TorchopeError, match=message):
        Logs.read(saved(content, name))


def test_sources_that_hold_no_table(tmp_path):
    np.savez(tmp_path / "objects.npz", state=np.array([{}, {}]))
    for source, message in [
        (tmp_path / "absent.csv", "There is no file"),
        (tmp_path, "is a folder"),
        (tmp_path / "objects.npz", "can run code"),
        (np.zeros(3), "have no names"),
        (np.zeros((3, 3)), "no header.*column_1, column_2, column_3"),
        ({"state": [1, 2], "action": [1]}, "state 2, action 1"),
        ({}, "no rows"),
        (3, "Give a path"),
    ]:
        with pytest.raises(TorchopeError, match=message):
            Logs.read(source)


def test_logs_survive_packing_and_writing(frame, assert_same):
    logs = Logs.read(frame.assign(step=[0, 1, 3, 0, 1], confounder=["a", None, "b", None, None]))
    restored = storage.unpack(storage.pack(logs))
    assert_same(restored, logs)
    assert str(restored) == str(logs)
    assert_same(Logs.read(storage.to_frame(logs)), logs)


def test_reading_and_inspecting_load_no_torch(saved):
    logs, policy = saved("state,action,reward\n0,1,2\n"), saved("state,action\n0,1\n", "policy.csv")
    code = (
        "import sys, torchope; from torchope.policies.inspection import inspect;"
        "inspect(torchope.Logs.read(sys.argv[1]), sys.argv[2:]); sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code, logs, policy], check=False).returncode == 0
