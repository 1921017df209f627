"""Data sets as reinforcement-learning libraries store them."""

import base64
import json
import os
import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from torchope import Logs, TorchopeError

h5py = pytest.importorskip("h5py")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STORES = ["hdf5", "arrow", "parquet"]


@pytest.fixture
def recorded(tmp_path, monkeypatch):
    """Minari writes one episode for each length. Row t has the state t + 0.5 and earns t."""
    minari, spaces = pytest.importorskip("minari"), pytest.importorskip("gymnasium.spaces")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))

    def episode(steps, infos, shape):
        return minari.data_collector.EpisodeBuffer(
            observations=np.arange(steps + 1, dtype=np.float32)[:, None] + 0.5,
            actions=np.arange(steps) % 2,
            rewards=np.arange(steps, dtype=float).reshape(shape),
            terminations=np.arange(steps) == steps - 1,
            truncations=np.zeros(steps, dtype=bool),
            infos=infos(steps),
        )

    def record(store, lengths=(3, 2), infos=lambda steps: {}, shape=-1):
        dataset = minari.create_dataset_from_buffers(
            "walk-v0",
            [episode(steps, infos, shape) for steps in lengths],
            observation_space=spaces.Box(0, 1e6, (1,)),
            action_space=spaces.Discrete(2),
            data_format=store,
        )
        return dataset, tmp_path / "walk-v0"

    return record


def test_a_minari_folder_runs_no_code_that_it_names(recorded, tmp_path, monkeypatch, inside):
    _, folder = recorded("hdf5")
    (tmp_path / "named_by_the_folder.py").write_text("def make(): pass")
    monkeypatch.syspath_prepend(tmp_path)
    metadata = json.loads((path := folder / "data" / "metadata.json").read_text())
    del metadata["observation_space"], metadata["action_space"]
    spec = {"id": "Walk-v0", "entry_point": "named_by_the_folder:make", "additional_wrappers": []}
    path.write_text(json.dumps(metadata | {"env_spec": json.dumps(spec)}))
    assert inside.rows(Logs.read(folder)).reward.tolist() == [0, 1, 2, 0, 1]
    assert "named_by_the_folder" not in sys.modules


@pytest.mark.parametrize("store", STORES[1:])
def test_a_long_episode_loses_no_row(store, recorded, inside):
    for source in recorded(store, (40_000, 5)):
        rows = inside.rows(Logs.read(source))
        np.testing.assert_equal(rows.reward, np.r_[:40_000, :5])
        np.testing.assert_equal(rows.states[rows.next_state, 0], rows.reward + 1.5)
        assert np.flatnonzero(rows.terminal).tolist() == [39_999, 40_004]


def test_an_incomplete_copy_is_refused(recorded):
    _, folder = recorded("hdf5")
    with h5py.File(folder / "data" / "main_data.hdf5", "a") as file:
        del file["episode_1"]
    with pytest.raises(TorchopeError, match="3 of the 5 steps"):
        Logs.read(folder)


@pytest.mark.parametrize("store", STORES)
def test_infos_matter_only_if_they_are_used(store, recorded, inside):
    def infos(steps):
        count = np.arange(steps + 1)
        large = np.zeros((steps + 1, 6000))
        return {"state": count * 7, "frame": large, "lab": {"blood": {"iron": count + 0.25}}, "proxy": count}

    _, folder = recorded(store, infos=infos)
    rows = inside.rows(Logs.read(folder))
    assert rows.states[rows.state].tolist() == [[0.5], [1.5], [2.5], [0.5], [1.5]]
    assert rows.proxies[:, 0].tolist() == [0, 1, 2, 0, 1]
    assert inside.rows(Logs.read(folder, columns={"proxy": "lab_blood_iron"})).proxies[2, 0] == 2.25
    with pytest.raises(TorchopeError, match=r"frame .* too large"):
        Logs.read(folder, columns={"proxy": "frame"})


def test_rewards_in_a_column_and_a_proxy_of_the_wrong_length(recorded, inside):
    _, folder = recorded("hdf5", infos=lambda steps: {"proxy": np.arange(steps + 3)}, shape=(-1, 1))
    with pytest.raises(TorchopeError, match=r"proxy .* length is 6 where there are 3 steps"):
        Logs.read(folder)
    assert inside.rows(Logs.read(folder, columns={"proxy": []})).reward.tolist() == [0, 1, 2, 0, 1]


def test_d3rlpy_episodes_held_or_dumped(tmp_path, assert_same):
    def episode(states, ended):
        column = np.array(states)[:, None]
        return {
            "observations": column + 0.5,
            "actions": column % 2,
            "rewards": column * 2.0,
            "terminated": ended,
        }

    episodes = [episode([0, 1, 2], True), episode([3, 4], False)]
    with h5py.File(tmp_path / "buffer.h5", "w") as file:
        file["columns"], file["num_episodes"], file["version"] = list(episodes[0]), 2, "2.1"
        for number, own in enumerate(episodes):
            file.update({f"{name}_{number}": values for name, values in own.items()})
    count = np.arange(5)
    expected = {"trajectory": count // 3, "state": count + 0.5, "action": count % 2, "reward": count * 2}
    held = SimpleNamespace(episodes=[SimpleNamespace(**own) for own in episodes])
    for source in (held, held.episodes, tmp_path / "buffer.h5"):
        assert_same(Logs.read(source), Logs.read(expected | {"terminal": count == 2}))


def test_hdf5_that_holds_pickles_or_other_files_is_refused(tmp_path):
    with h5py.File(tmp_path / "frame.h5", "w") as file:
        file.create_group("logs").attrs["pandas_type"] = "frame"
    with pytest.raises(TorchopeError, match="can run code"):
        Logs.read(tmp_path / "frame.h5")
    with h5py.File(tmp_path / "outer.h5", "w") as file:
        file.create_dataset("state", (4,), "u1", external=str(tmp_path / "frame.h5"))
    with pytest.raises(TorchopeError, match="other files"):
        Logs.read(tmp_path / "outer.h5")


POINTS = np.arange(12, dtype=np.float32).reshape(6, 2) + 0.5
ENDED = np.arange(5) == 2
PLAIN = {
    "trajectory": [0, 0, 0, 1, 1],
    "state": POINTS[:5],
    "next_state": POINTS[1:],
    "action": [0, 1, 1, 0, 1],
    "reward": [1.0, 2, 3, 4, 5],
    "terminal": ENDED,
}


def assert_plain(logs):
    rows, expected = logs._rows, Logs.read(PLAIN)._rows
    for name in ("states", "next_state", "action", "reward", "terminal", "trajectory"):
        np.testing.assert_equal(getattr(rows, name), getattr(expected, name), err_msg=name)


def test_d4rl_needs_no_mapping(tmp_path, inside):
    arrays = {"observations": POINTS[:5], "next_observations": POINTS[1:], "actions": PLAIN["action"]}
    arrays |= {"rewards": PLAIN["reward"], "terminals": ENDED, "timeouts": np.arange(5) == 4}
    with h5py.File(tmp_path / "walk.hdf5", "w") as file:
        file.update(
            arrays | {"infos/goal": np.arange(5), "metadata/policy/w": np.eye(3), "metadata/by": "SAC"}
        )
    assert_plain(Logs.read(arrays))
    logs = Logs.read(tmp_path / "walk.hdf5", columns={"proxy": "infos/goal"})
    assert_plain(logs)
    assert inside.rows(logs).proxies[:, 0].tolist() == [0, 1, 2, 3, 4]


def packed(value, protocol=5):
    arrow = pytest.importorskip("pyarrow")
    return base64.b64encode(arrow.compress(pickle.dumps(value, protocol), "lz4", asbytes=True)).decode()


def batches(folder, pack):
    """The first episode runs on from one file into the next."""
    for number, part in ((2, slice(2)), (10, slice(2, 5))):
        batch = {
            "eps_id": [7, 7, 7, 9, 9],
            "t": [0, 1, 2, 0, 1],
            "dones": ENDED.tolist(),
            "state_in_0": [0] * 5,
        }
        batch |= {"actions": PLAIN["action"], "rewards": PLAIN["reward"], "action_prob": [0.5] * 5}
        own = {name: values[part] for name, values in batch.items()}
        own |= {"type": "SampleBatch", "obs": pack(POINTS[:5][part]), "new_obs": pack(POINTS[1:][part])}
        (folder / f"output-{number}.json").write_text(json.dumps(own) + "\n")
    return folder


@pytest.mark.parametrize(
    "pack", [np.ndarray.tolist, packed, lambda array: packed(np.asfortranarray(array), 4)]
)
def test_rllibs_batches(pack, tmp_path):
    logs = Logs.read(batches(tmp_path, pack))
    assert_plain(logs)
    assert "add env.columns.propensity=action_prob" in str(logs)


def test_a_packed_column_runs_no_code(tmp_path):
    class Folder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    with pytest.raises(TorchopeError, match="can run code"):
        Logs.read(batches(tmp_path, lambda _: packed(Folder())))
    assert not (tmp_path / "made").exists()


def recorded_rows(pack=packed):
    """RLlib's rows, in which each observation is packed by itself."""
    return pd.DataFrame(
        {
            "eps_id": list("aaabb"),
            "agent_id": None,
            "obs": [pack(point) for point in POINTS[:5]],
            "actions": PLAIN["action"],
            "rewards": PLAIN["reward"],
            "new_obs": [pack(point) for point in POINTS[1:]],
            "terminateds": ENDED,
            "truncateds": np.arange(5) == 4,
            "state_out": [{"h": [0.5, 1.5]}] * 5,
        }
    )


@pytest.mark.parametrize("form", ["frame", "parquet", "json", "csv", "batches"])
def test_rllibs_packed_rows(form, tmp_path):
    source = frame = recorded_rows()
    if form == "parquet":
        frame.to_parquet(source := tmp_path / "rows.parquet")
    elif form == "json":
        frame.to_json(source := tmp_path / "rows.json", orient="records", lines=True)
    elif form == "csv":
        frame.to_csv(source := tmp_path / "rows.csv", index=False)
    elif form == "batches":
        batch = frame.to_dict("list") | {"type": "SampleBatch", "new_obs": packed(POINTS[1:])}
        pd.DataFrame([batch]).to_parquet(source := tmp_path / "batches.parquet")
    assert_plain(Logs.read(source))


@pytest.mark.parametrize("pack", [packed, np.ndarray.tolist])
@pytest.mark.parametrize("writes", [[(0, 2), (2, 5)], [(0, 2), (0, 4), (0, 5)]])
def test_rows_that_rllib_wrote_again_count_once(writes, pack, tmp_path):
    for number, (start, stop) in enumerate(writes):
        (run := tmp_path / f"run-000001-0000{number}").mkdir()
        rows = recorded_rows(pack)[start:stop]
        rows[:1].to_parquet(run / "0.parquet")
        rows[1:].to_parquet(run / "1.parquet")
    assert_plain(Logs.read(tmp_path))


def msgpacked(folder, observe=lambda point: point):
    """RLlib's episodes. The first is in two pieces, and the second file repeats the first, as RLlib's do."""
    msgpack = pytest.importorskip("msgpack")

    def array(value):
        data = pickle.dumps(value) if value.dtype == object else value.tobytes()
        entry = {b"nd": isinstance(value, np.ndarray), b"type": value.dtype.str, b"data": data}
        return entry | ({b"shape": value.shape} if entry[b"nd"] else {})

    def piece(name, start, stop, back=0):
        data = {
            "observations": [observe(point) for point in POINTS[start - back : stop + 1]],
            "actions": list(np.array(PLAIN["action"])[start - back : stop]),
            "rewards": list(PLAIN["reward"][start - back : stop]),
            "infos": [{"proxy": row} if row else {} for row in range(start - back, stop + 1)],
        }
        state = {key: {"data": part, "lookback": back, "finalized": False} for key, part in data.items()}
        state |= {"is_terminated": stop == 3, "is_truncated": stop == 5, "t_started": start % 3}
        return msgpack.packb({"id_": name} | state, default=array)

    pieces = [piece("a", 0, 2), piece("b", 3, 5), piece("a", 2, 3, back=1)]
    for count in (1, 3):
        (run := folder / f"run-000001-0000{count}").mkdir()
        pd.DataFrame({"item": pieces[:count]}).to_parquet(run / "0.parquet")
    return folder


@pytest.mark.parametrize(
    "observe", [lambda point: point, lambda point: {"x": point[0], "y": point[1:]}, tuple]
)
def test_rllibs_episodes(observe, tmp_path, inside):
    logs = Logs.read(msgpacked(tmp_path, observe))
    assert_plain(logs)
    np.testing.assert_equal(inside.rows(logs).proxies[:, 0], [np.nan, 0, 1, 2, 3])


def test_packed_rows_and_episodes_run_no_code(tmp_path):
    class Folder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    objects = np.array([Folder()])
    for source in (recorded_rows(lambda _: packed(objects)), msgpacked(tmp_path, lambda _: objects)):
        with pytest.raises(TorchopeError, match="can run code"):
            Logs.read(source)
    assert not (tmp_path / "made").exists()


def maze(episodes=30, limit=20):
    """A walk that is reset only by the time limit, and is marked wherever it is at the goal."""
    random = np.random.default_rng(0)
    place = random.normal(0.1, 0.15, (episodes, limit)).cumsum(1)
    posture = random.normal(size=(episodes, limit)).cumsum(1)
    goal = place > 1.8
    arrays = {"observations": np.stack([place.ravel(), posture.ravel()], 1), "rewards": 1.0 * goal.ravel()}
    arrays |= {"actions": random.integers(2, size=goal.size), "terminals": goal.ravel()}
    return arrays | {"timeouts": np.arange(goal.size) % limit == limit - 1}, goal


@pytest.mark.parametrize("both", [True, False])
def test_an_episode_ends_at_the_first_of_a_run_of_terminals(both, inside, doubts):
    arrays, goal = maze()
    if not both:
        arrays["timeouts"] &= ~arrays["terminals"]
    logs = Logs.read(arrays)
    reached, rows = goal.any(1), inside.rows(logs)
    assert np.bincount(rows.trajectory).tolist() == np.where(reached, goal.argmax(1) + 1, 20).tolist()
    assert np.bincount(rows.trajectory, rows.reward).tolist() == reached.tolist()
    assert "the rest was left out" in str(logs) and not doubts(logs)
    if both:
        assert len(inside.rows(Logs.read(arrays, columns={"terminal": []})).reward) == goal.size


def test_runs_of_terminals_with_no_time_limit_are_doubted(doubts):
    arrays, _ = maze()
    del arrays["timeouts"]
    assert "do not look like new starts" in str(doubts(Logs.read(arrays)))
    assert not doubts(Logs.read(arrays, columns={"terminal": "terminals"}))


def test_true_episodes_of_one_step_are_kept(doubts, inside):
    arrays, _ = maze()
    random = np.random.default_rng(1)
    arrays |= {"observations": random.normal(size=(600, 2)), "terminals": random.random(600) < 0.4}
    logs = Logs.read(arrays)
    assert len(inside.rows(logs).reward) == 600 and not doubts(logs)
