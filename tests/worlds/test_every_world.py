"""What all worlds promise."""

import subprocess
import sys

import numpy as np
import pytest

from torchope import Logs, TorchopeError
from torchope.logs.storage import to_frame
from torchope.worlds import WORLDS, make


@pytest.fixture(params=WORLDS)
def name(request):
    if request.param == "gym":
        pytest.importorskip("gymnasium")
    return request.param


def test_the_seed_decides_the_logs(name):
    world = make(name, trajectories=20, horizon=30)
    first, again, other = (to_frame(world.simulate(seed)) for seed in (3, 3, 4))
    assert first.equals(again)
    assert not first.equals(other)


def test_each_row_starts_where_the_last_one_ended(name, inside):
    settings = {"discharge": 0.2} if name in ("ward", "clinic") else {}
    rows = inside.rows(make(name, trajectories=30, horizon=20, **settings).simulate(0))
    follows = rows.follows[1:]
    assert (~rows.follows).sum() == 30
    np.testing.assert_array_equal(rows.next_state[:-1][follows], rows.state[1:][follows])
    np.testing.assert_array_equal(rows.terminal, rows.next_state < 0)
    assert set(rows.state) | set(rows.next_state[~rows.terminal]) == set(range(len(rows.states)))


def test_labels_cover_the_share_asked_for(name, inside):
    rows = inside.rows(make(name, trajectories=200, labeled=0.3).simulate(0))
    assert np.isfinite(rows.confounder).mean() == pytest.approx(0.3, abs=0.03)
    assert inside.rows(make(name, trajectories=2, labeled=0).simulate(0)).confounder is None


def test_logs_read_back_from_a_file_are_the_same(name, tmp_path, inside):
    logs = make(name, trajectories=30, horizon=20, labeled=0.3).simulate(0)
    to_frame(logs).to_csv(tmp_path / "logs.csv", index=False)
    rows, read = inside.rows(logs), inside.rows(Logs.read(tmp_path / "logs.csv"))
    for column in ("state_columns", "action_column", "proxy_columns", "confounder_column"):
        assert getattr(read, column) == getattr(rows, column)
    for array in ("action", "reward", "terminal", "follows", "proxies", "confounder"):
        np.testing.assert_allclose(getattr(read, array), getattr(rows, array), atol=1e-12)
    np.testing.assert_allclose(read.states[read.state], rows.states[rows.state], atol=1e-12)


@pytest.mark.parametrize("name", ["modelwin", "gridworld", "ward", "clinic", "drift"])
def test_a_written_policy_is_the_offered_one_with_the_same_true_value(name, tmp_path):
    world = make(name, trajectories=20)
    logs, path = world.simulate(0), world.write_policies(tmp_path)[0]
    offered = world.target(world.default_policies[0], logs)
    written = world.target(f"{path}:{offered.name}" if path.suffix == ".py" else str(path), logs)
    np.testing.assert_allclose(written.probabilities, offered.probabilities)
    assert written.truth == pytest.approx(offered.truth)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("marsh", {}, "no world called 'marsh'"),
        ("ward", {"behavior": 0.3}, "no setting env.behavior"),
        ("modelwin", {"behavior": 0.85}, "π \\+ U is a probability"),
        ("gridworld", {"alpha": 1.5}, "env.alpha must be"),
        ("gridworld", {"labeled": float("nan")}, "env.labeled must be"),
        ("ward", {"trajectories": 0}, "env.trajectories must be"),
        ("ward", {"horizon": 2.5}, "env.horizon must be"),
        ("ward", {"proxies": True}, "env.proxies must be"),
        ("ward", {"trajectories": 10**9}, "at most"),
        ("drift", {"trajectories": 10**5, "dimensions": 500}, "at most"),
        ("clinic", {"lasts": 1}, "env.trait=true"),
        ("clinic", {"trait": "yes"}, "true or false"),
        ("clinic", {"graded": True, "levels": 3}, "has no levels"),
        ("clinic", {"sways": 1, "baseline": True, "proxies": 1}, "env.proxies=2 or more"),
        ("drift", {"dimensions": 1}, "env.dimensions must be"),
        ("drift", {"noise": "pink"}, "one of gaussian, skewed"),
    ],
)
def test_a_bad_setting_is_named(name, settings, message):
    with pytest.raises(TorchopeError, match=message):
        make(name, **settings)


@pytest.mark.parametrize(
    ("name", "policy", "settings", "message"),
    [
        ("modelwin", 0.9, {}, "π \\+ U is a probability"),
        ("ward", "traet", {}, "Use policy=treat or policy=wait"),
        ("drift", 0.1, {}, "Use policy=push or policy=coast"),
        ("ward", "treat", {"objective": "episode"}, "needs episodes that end"),
        ("drift", "push", {"objective": "episode"}, "needs episodes that end"),
    ],
)
def test_a_question_without_an_answer_is_refused(name, policy, settings, message):
    world = make(name, trajectories=2)
    with pytest.raises(TorchopeError, match=message):
        world.target(policy, world.simulate(0), **settings)


def test_listing_the_worlds_loads_nothing_heavy():
    code = "import sys, torchope.worlds; print({'torch', 'pandas', 'scipy', 'gymnasium'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
