"""The same episodes, laid out as different people lay them out."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchope import Logs, TorchopeError, fit, load

LIMIT = 6
FLAGS = ["terminal", "timeout"]


def walk(count=60, ending=0.2, limit=LIMIT, seed=0):
    random, lines = np.random.default_rng(seed), []
    for trajectory in range(count):
        state = "abc"[random.integers(3)]
        for step in range(limit):
            after, ended = "abc"[random.integers(3)], bool(random.random() < ending)
            cut, reward = step == limit - 1 and not ended, random.integers(1, 9) + 0.5
            lines.append((trajectory, step, state, random.integers(2), reward, after, int(ended), int(cut)))
            state = after
            if ended:
                break
    return pd.DataFrame(
        lines, columns=["trajectory", "step", "state", "action", "reward", "next_state", *FLAGS]
    )


@pytest.fixture(scope="module")
def clean():
    return walk()


@pytest.fixture
def same(assert_same):
    return lambda source, expected, **columns: assert_same(
        Logs.read(source, columns=columns), Logs.read(expected)
    )


def last(frame):
    return frame.terminal + frame.timeout > 0


def with_done(frame):
    return frame.assign(done=last(frame)).drop(columns=FLAGS)


def closed(frame, flags="closing", **cells):
    """With a row for each last observation. The flags are on that row, on the one before, or on both."""
    ends = frame[last(frame)]
    closing = ends.assign(
        step=ends.step + 1, state=ends.next_state, **{"action": None, "reward": None} | cells
    )
    quiet = dict.fromkeys(FLAGS, 0)
    parts = [frame, closing]
    if flags != "both":
        parts[flags == "before"] = parts[flags == "before"].assign(**quiet)
    lines = [line for part in parts for line in part.drop(columns="next_state").to_dict("records")]
    return pd.DataFrame(lines).sort_values(["trajectory", "step"], ignore_index=True)


def wide(frame, form="{}_{}", first=0):
    table = frame.pivot(index="trajectory", columns="step")
    table.columns = [form.format(name, step + first) for name, step in table.columns]
    return table.reset_index()


@pytest.mark.parametrize(
    "names", [("terminated", "truncated"), ("Done", "timeout"), ("dones", "TimeLimit.truncated")]
)
@pytest.mark.parametrize("without", [[], ["trajectory", "step"]])
def test_endings_are_found_under_their_usual_names(names, without, clean, same):
    same(clean.rename(columns=dict(zip(FLAGS, names, strict=True))).drop(columns=without), clean)


@pytest.mark.parametrize("other", FLAGS)
def test_another_flag_settles_what_done_means(other, clean, same):
    same(with_done(clean).assign(**{other: clean[other]}).drop(columns=["trajectory", "step"]), clean)


def test_done_at_a_time_limit_is_warned_of_and_each_answer_is_taken(clean, inside, doubts):
    frame = with_done(clean)
    for source in (frame, with_done(walk(ending=0)), with_done(closed(clean))):
        assert re.search(
            r"\(endings\).*time limit.* 6 steps.*terminal=done.*timeout=done", str(Logs.read(source))
        )
    with pytest.raises(TorchopeError, match=r"needs episodes that end.*terminal=done"):
        fit(with_done(walk(ending=0)), objective="episode")
    course = inside.rows(Logs.read(with_done(walk(ending=0))))
    assert not course.terminal.any() and (course.next_state >= 0).all()
    assert inside.rows(Logs.read(frame, columns={"terminal": "done"})).terminal.sum() == 60
    assert not inside.rows(Logs.read(frame, columns={"timeout": "done"})).terminal.any()
    for columns in (None, dict.fromkeys(FLAGS, "done")):
        logs = Logs.read(frame, columns=columns)
        assert bool(doubts(logs)) == (columns is None)
        np.testing.assert_equal(
            inside.rows(logs).terminal, (frame.done & (frame.step < LIMIT - 1)).to_numpy()
        )
        for unknown in (
            inside.rows(logs).next_state < 0,
            inside.rows(logs).censored,
            inside.rows(logs).reward == 0,
        ):
            np.testing.assert_equal(unknown, (frame.step == LIMIT - 1).to_numpy())


def test_a_doubt_about_endings_reaches_the_results_of_a_saved_model(clean, tmp_path):
    fit(with_done(clean), latent="none", ratio="kernel").save(tmp_path / "model.ckpt")
    result = load(tmp_path / "model.ckpt").evaluate(lambda states: np.full((len(states), 2), 0.5))
    assert any(own.code == "endings" and "terminal=done" in own.message for own in result.warnings)


@pytest.mark.parametrize("name", ["done", "truncated", "terminated"])
def test_a_usual_name_on_other_values_is_ignored_with_a_warning(name, clean, doubts, inside):
    frame = clean.drop(columns=FLAGS).assign(**{name: clean.step % 3})
    for source in (frame, pd.concat([frame, frame[[name]]], axis=1)):
        logs = Logs.read(source)
        assert not inside.rows(logs).terminal.any() and f"{name} was ignored" in doubts(logs)[0].message


@pytest.mark.parametrize("seed", range(5))
def test_done_with_no_time_limit_is_an_ending(seed, same):
    endless = walk(ending=0.4, limit=999, seed=seed)
    same(with_done(endless), endless)


def test_done_is_an_ending_if_the_limit_goes_unmarked(clean, same):
    same(clean.rename(columns={"terminal": "done"}).drop(columns="timeout"), clean)


def test_a_count_named_done_is_no_flag(clean):
    logs = Logs.read(clean.drop(columns=FLAGS).assign(done=range(len(clean))))
    assert "Ignored columns: done" in str(logs)


@pytest.mark.parametrize("flags", ["closing", "before", "both"])
@pytest.mark.parametrize("without", [[], ["trajectory"], ["trajectory", "step"]])
def test_closing_rows_give_the_last_state_and_the_ending(flags, without, clean, same):
    same(closed(clean, flags).drop(columns=without), clean)


@pytest.mark.parametrize("cells", [{"reward": 0}, {"action": "NA", "reward": "NA"}, {"action": -1}])
def test_closing_rows_with_something_in_their_cells(cells, clean, same):
    same(closed(clean, **cells).sample(frac=1, random_state=0), clean)


def test_closing_rows_with_no_flags_or_with_padding(clean, same):
    same(closed(clean).drop(columns=FLAGS), clean.drop(columns=FLAGS))
    grid = pd.MultiIndex.from_product([range(60), range(LIMIT + 1)], names=["trajectory", "step"])
    same(closed(clean).set_index(grid.names).reindex(grid), clean)


def test_rewards_on_closing_rows(clean, same):
    frame, ends = closed(clean), clean[last(clean)]
    same(frame.assign(reward=frame.groupby("trajectory").reward.shift()), clean)
    same(closed(clean, reward=ends.reward), clean)
    same(closed(clean, reward=100), clean.assign(reward=clean.reward + 100 * last(clean)))
    outcome = closed(clean.assign(reward=None), reward=ends.reward)
    same(outcome, clean.assign(reward=clean.reward * last(clean)))


def test_endings_that_went_with_the_deleted_rows_are_warned_of(clean, doubts):
    frame = closed(clean).dropna()
    for source in (frame, with_done(frame), frame.assign(reward=1 * last(clean).to_numpy())):
        assert re.search(
            r"marks no ending.*put them back.*terminal=\[\]", doubts(Logs.read(source))[0].message
        )
    assert not doubts(Logs.read(frame, columns={"terminal": []}))
    assert not doubts(Logs.read(walk(ending=0).assign(timeout=0)))


@pytest.mark.parametrize("column", ["action", "reward"])
@pytest.mark.parametrize("at_end", [False, True])
def test_one_empty_cell_is_still_a_fault(column, at_end, clean):
    row = clean.index[(clean.step == 2) & (last(clean) == at_end)][0]
    with pytest.raises(TorchopeError, match=rf"row {row} .*{column} is empty"):
        Logs.read(clean.assign(**{column: clean[column].drop(row)}))


def test_a_total_is_no_closing_row(saved):
    with pytest.raises(TorchopeError, match=r"row 4 .* totals"):
        Logs.read(saved("state,action,reward\n0,0,1\n1,1,2\nTotal,,3\n"))


def test_an_outcome_on_the_last_row_only(clean, same):
    outcome = clean.reward.where(clean.terminal == 1)
    expected = clean.assign(reward=outcome.fillna(0))
    same(clean.assign(reward=outcome), expected)
    same(clean.assign(reward=outcome).drop(columns=FLAGS), expected)
    same(expected.drop(columns=["next_state", "terminal"]), expected.drop(columns="next_state"))
    with pytest.raises(TorchopeError, match="reward is empty"):
        Logs.read(clean.assign(reward=outcome.drop(outcome.first_valid_index())))


def test_an_outcome_on_every_row_is_pointed_out(clean):
    assert "keep it on the last row only" in str(Logs.read(clean.assign(reward=clean.trajectory)))
    assert "last row only" not in str(Logs.read(clean))


@pytest.mark.parametrize("form", ["{}_{}", "{}{}", "{}.{}", "{}_t{}", "Visit {1} {0}", "{1}_{0}"])
def test_one_row_a_person(form, clean, same):
    same(wide(clean, form, 1), clean.assign(step=clean.step + 1))


def test_other_tables_of_visits(clean, same):
    same(clean.pivot(index="trajectory", columns="step"), clean)
    same(wide(clean).drop(columns="trajectory").map(lambda cell: "NA" if pd.isna(cell) else cell), clean)
    same(wide(closed(clean)).dropna(axis=1, how="all"), clean)
    weeks = wide(clean.assign(step=clean.step**2), "{}_week{}")
    same(weeks, clean)


def test_visits_with_a_baseline_and_one_outcome(inside):
    table = {
        "W": [0.5, 1.5],
        "L1": [2.5, 3.5],
        "A1": [0, 1],
        "L2": [4.5, None],
        "A2": [1, None],
    }
    source = pd.DataFrame(table | {"Y": [10, 20]}).iloc[[0, 1, 0]].assign(id=[7, 8, 9])
    for state, action in ((["W", "L"], "A"), (["W", "L1", "L2"], ["A1", "A2"])):
        roles = {"state": state, "action": action, "reward": "Y"}
        rows = inside.rows(Logs.read(source, columns=roles | {"trajectory": "id"}))
        assert rows.states.tolist() == [[0.5, 2.5], [0.5, 4.5], [1.5, 3.5], [0.5, 2.5], [0.5, 4.5]]
        assert (rows.reward.tolist(), rows.terminal.tolist()) == ([0, 10, 20, 0, 10], [0, 1, 1, 0, 1])
        with pytest.raises(TorchopeError, match=r"visits or the parts.*trajectory=id"):
            Logs.read(source, columns=roles)


@pytest.mark.parametrize(
    "header",
    [
        "state_0,action_1,reward_1,state_1,action_2,reward_2,state_2",
        "state_0,action_0,reward_1,state_1,action_1,reward_2,state_2",
    ],
)
def test_visits_that_are_numbered_one_apart(header, saved, inside):
    rows = inside.rows(Logs.read(saved(f"{header}\n0.5,a,1,1.5,b,2,2.5\n")))
    assert rows.states[[rows.state, rows.next_state], 0].tolist() == [[0.5, 1.5], [1.5, 2.5]]
    assert (rows.action.tolist(), rows.reward.tolist()) == ([0, 1], [1, 2])


def test_the_manuals_table_of_visits(saved, inside):
    manual = (Path(__file__).parents[2] / "docs" / "logs.md").read_text(encoding="utf-8")
    rows = inside.rows(Logs.read(saved(manual.split("```csv\n")[2].split("```")[0])))
    assert (rows.reward.tolist(), rows.terminal.tolist()) == ([0, 1, 0], [False, True, True])
    assert rows.states[:, 0].tolist() == [71.5, 71.5, 64]


def test_a_fault_at_a_visit_names_its_row(saved):
    with pytest.raises(TorchopeError, match=r"visit 2 of row 3 of logs\.csv, reward is 'x'"):
        Logs.read(saved("state_1,action_1,reward_1,state_2,action_2,reward_2\n0,0,0,0,0,0\n0,0,0,0,0,x\n"))


@pytest.mark.parametrize("form", ["mapping", "npz", "hdf5", "lists", "jsonl"])
@pytest.mark.parametrize("identified", [True, False])
def test_the_entries_of_an_array_are_no_visits(form, identified, tmp_path, inside):
    state, action = np.array([[0, 1], [1, 1], [1, 0]]), np.array([[0, 1], [1, 0], [1, 1]])
    source = arrays = {"state": state, "action": action, "reward": np.array([0.5, 1.5, 2.5])}
    arrays |= {"trajectory": np.arange(3)} if identified else {}
    if form == "npz":
        np.savez(source := tmp_path / "logs.npz", **arrays)
    elif form == "hdf5":
        with pytest.importorskip("h5py").File(source := tmp_path / "logs.h5", "w") as file:
            file.update(arrays)
    elif form != "mapping":
        source = lists = pd.DataFrame({name: values.tolist() for name, values in arrays.items()})
        if form == "jsonl":
            lists.to_json(source := tmp_path / "logs.jsonl", orient="records", lines=True)
    rows = inside.rows(Logs.read(source))
    assert rows.reward.tolist() == [0.5, 1.5, 2.5]
    assert rows.states[rows.state].tolist() == state.tolist()
    assert [rows.actions[code] for code in rows.action] == ["0 + 1", "1 + 0", "1 + 1"]


@pytest.mark.parametrize("name", ["reward", "pay"])
def test_arrays_with_a_reward_for_each_entry_are_visits(name, inside):
    arrays = {"state": np.eye(2, dtype=int), "action": np.eye(2, dtype=int), name: np.array([[1, 2], [3, 4]])}
    rows = inside.rows(Logs.read(arrays, columns={"reward": name}))
    assert (rows.reward.tolist(), rows.trajectory.tolist()) == ([1, 2, 3, 4], [0, 0, 1, 1])
