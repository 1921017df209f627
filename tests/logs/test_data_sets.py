"""Data sets as reinforcement-learning libraries store them."""

import base64
import json
import os
import pickle
import sys
from types import SimpleNamespace

import numpy as np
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


def test_a_minari_folder_runs_no_code_that_it_names(recorded, tmp_path, monkeypatch):
    _, folder = recorded("hdf5")
    (tmp_path / "named_by_the_folder.py").write_text("def make(): pass")
    monkeypatch.syspath_prepend(tmp_path)
    metadata = json.loads((path := folder / "data" / "metadata.json").read_text())
    del metadata["observation_space"], metadata["action_space"]
    spec = {"id": "Walk-v0", "entry_point": "named_by_the_folder:make", "additional_wrappers": []}
    path.write_text(json.dumps(metadata | {"env_spec": json.dumps(spec)}))
    assert Logs.read(folder)._rows.reward.tolist() == [0, 1, 2, 0, 1]
    assert "named_by_the_folder" not in sys.modules


@pytest.mark.parametrize("store", STORES[1:])
def test_a_long_episode_loses_no_row(store, recorded):
    for source in recorded(store, (40_000, 5)):
        rows = Logs.read(source)._rows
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
def test_infos_matter_only_if_they_are_used(store, recorded):
    def infos(steps):
        count = np.arange(steps + 1)
        large = np.zeros((steps + 1, 6000))
        return {"state": count * 7, "frame": large, "lab": {"blood": {"iron": count + 0.25}}, "proxy": count}

    _, folder = recorded(store, infos=infos)
    rows = Logs.read(folder)._rows
    assert rows.states[rows.state].tolist() == [[0.5], [1.5], [2.5], [0.5], [1.5]]
    assert rows.proxies[:, 0].tolist() == [0, 1, 2, 0, 1]
    assert Logs.read(folder, columns={"proxy": "lab_blood_iron"})._rows.proxies[2, 0] == 2.25
    with pytest.raises(TorchopeError, match=r"frame .* too large"):
        Logs.read(folder, columns={"proxy": "frame"})


def test_rewards_in_a_column_and_a_proxy_of_the_wrong_length(recorded):
    _, folder = recorded("hdf5", infos=lambda steps: {"proxy": np.arange(steps + 3)}, shape=(-1, 1))
    with pytest.raises(TorchopeError, match=r"proxy .* length is 6 where there are 3 steps"):
        Logs.read(folder)
    assert Logs.read(folder, columns={"proxy": []})._rows.reward.tolist() == [0, 1, 2, 0, 1]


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


def test_d4rl_needs_no_mapping(tmp_path):
    arrays = {"observations": POINTS[:5], "next_observations": POINTS[1:], "actions": PLAIN["action"]}
    arrays |= {"rewards": PLAIN["reward"], "terminals": ENDED, "timeouts": np.arange(5) == 4}
    with h5py.File(tmp_path / "walk.hdf5", "w") as file:
        file.update(
            arrays | {"infos/goal": np.arange(5), "metadata/policy/w": np.eye(3), "metadata/by": "SAC"}
        )
    assert_plain(Logs.read(arrays))
    logs = Logs.read(tmp_path / "walk.hdf5", columns={"proxy": "infos/goal"})
    assert_plain(logs)
    assert logs._rows.proxies[:, 0].tolist() == [0, 1, 2, 3, 4]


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
