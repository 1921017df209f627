import numpy as np
import pandas as pd
import pytest

from torchope import Logs, TorchopeError


def read(size, **columns):
    return Logs.read({"state": np.arange(size), "action": [0] * size, "reward": np.arange(size), **columns})


@pytest.mark.parametrize(
    "steps",
    [
        [0, 1, 2, 4, 5],
        [10, 20, 30, 50, 60],
        [0.1, 0.2, 0.3, 0.5, 0.6],
        [20250130, 20250131, 20250201, 20250203, 20250204],
        pd.to_datetime(["2025-01-01", "2025-02-01", "2025-03-01", "2025-05-01", "2025-06-01"]),
        pd.to_timedelta([0, 4, 8, 16, 20], unit="h"),
        ["30/01/2025", "31/01/2025", "1/2/2025", "3/2/2025", "4/2/2025"],
        ["1/30/25", "1/31/25", "2/1/25", "2/3/25", "2/4/25"],
        ["1.2.2025", "2.2.2025", "3.2.2025", "5.2.2025", "6.2.2025"],
        ["30 Jan 2025", "31 Jan 2025", "1 Feb 2025", "3 Feb 2025", "4 Feb 2025"],
        [f"1/30/2025 {time}" for time in ("11:00 AM", "12:00 PM", "1:00 PM", "3:00 PM", "4:00 PM")],
        [f"2025-03-30T0{time}" for time in ("0:00+01:00", "1:00+01:00", "3:00+02:00", "5:00+02:00", "4:00Z")],
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_row_after_a_gap_is_not_the_next_state(steps, inside):
    shuffle = [3, 0, 4, 2, 1]
    logs = read(5, step=pd.Series(steps)[shuffle], state=shuffle)
    assert inside.rows(logs).state.tolist() == [0, 1, 2, 3, 4]
    assert inside.rows(logs).next_state.tolist() == [1, 2, -1, 4, -1]
    assert inside.rows(logs).follows.tolist() == [False, True, True, False, True]
    assert inside.rows(logs).trajectory.tolist() == [0] * 5
    assert "1 gap" in str(logs)


def test_uneven_times_only_give_the_order(inside):
    logs = read(6, step=[0.0, 0.3, 2.0, 2.1, 9.0, 13.5])
    assert inside.rows(logs).follows[1:].all()
    assert "unevenly spaced" in str(logs)


def test_dates_are_refused_only_if_their_two_readings_disagree(inside):
    assert inside.rows(read(2, step=["01/02/2025 09:00", "01/02/2025 08:00"])).state.tolist() == [1, 0]
    with pytest.raises(TorchopeError, match="day or the month first"):
        read(2, step=["01/02/2025", "02/01/2025"])


@pytest.mark.parametrize("steps", [[0, "soon", 2], ["2025-01-01", "2025-02-30", "2025-03-01"], [0, None, 2]])
def test_a_bad_step_names_its_row(steps):
    with pytest.raises(TorchopeError, match=r"row 1 \(counting from 0\)"):
        read(3, step=steps)


def test_a_duplicated_step_names_both_rows(saved):
    path = saved("trajectory,step,state,action,reward\n7,1,0,0,0\n7,0,0,0,0\n8,1,0,0,0\n7,1,0,0,0\n")
    with pytest.raises(
        TorchopeError, match="row 5 is a duplicate of the step in row 2: step 1 of trajectory 7"
    ):
        Logs.read(path)


def test_a_timeout_is_no_ending_but_both_start_a_new_trajectory(inside):
    logs = read(6, trajectory=[1] * 6, terminal=[0, 1, 0, 0, 0, 0], timeout=[0, 0, 0, 1, 0, 0])
    assert inside.rows(logs).trajectory.tolist() == [0, 0, 1, 1, 2, 2]
    assert inside.rows(logs).terminal.tolist() == [False, True, False, False, False, False]
    assert inside.rows(logs).next_state.tolist() == [1, -1, 3, -1, 5, -1]
    assert "start a new trajectory (2 times)" in str(logs)


def test_with_no_trajectory_or_step_the_file_is_one_run(inside):
    logs = read(3, episode=[1, 1, 2])
    assert inside.rows(logs).next_state.tolist() == [1, 2, -1]
    for note in ("no trajectory column", "no step column", "env.columns.trajectory=episode"):
        assert note in str(logs)


def test_steps_that_start_again_mark_trajectories(inside):
    assert inside.rows(read(5, step=[0, 1, 2, 0, 1])).trajectory.tolist() == [0, 0, 0, 1, 1]
    with pytest.raises(TorchopeError, match=r"env\.columns\.trajectory"):
        read(4, step=[0, 0, 1, 1])


def test_identifiers_that_differ_in_case_are_one_unless_their_steps_collide(inside):
    assert inside.rows(read(2, trajectory=["aB", "Ab"], step=[0, 1])).trajectory.tolist() == [0, 0]
    assert inside.rows(read(2, trajectory=["aB", "Ab"], step=[0, 0])).trajectory.tolist() == [0, 1]


def test_several_columns_can_name_a_trajectory(inside):
    source = {"patient": [1, 1, 2, 1], "stay": [1, 2, 1, 1], "state": range(4), "action": [0] * 4}
    rows = inside.rows(Logs.read(source | {"reward": [0] * 4}, columns={"trajectory": ["patient", "stay"]}))
    assert (rows.trajectory.tolist(), rows.state.tolist()) == ([0, 0, 1, 2], [0, 3, 1, 2])


def test_a_single_row(inside):
    logs = read(1, step=[5])
    assert inside.rows(logs).next_state.tolist() == [-1]
    assert "1 row in 1 trajectory" in str(logs)


def test_a_given_next_state_wins_and_an_empty_one_is_the_next_row(inside):
    logs = read(4, state=[0.5, 1.5, 2.5, 3.5], next_state=[1.5, np.nan, 9.5, 4.5])
    assert inside.rows(logs).next_state.tolist() == [1, 2, 4, 5]
    assert inside.rows(logs).states[:, 0].tolist() == [0.5, 1.5, 2.5, 3.5, 9.5, 4.5]
    assert "On 1 row, first row 2" in str(logs)
    with pytest.raises(TorchopeError, match="whole next state"):
        read(2, state=[[0, 1], [1, 1]], next_state=[[1, 1], [2, np.nan]])


@pytest.mark.parametrize("seed", range(6))
def test_shuffled_logs_with_holes_agree_with_a_plain_walk(seed, inside):
    random = np.random.default_rng(seed)
    steps = {
        (trajectory, step): (int(random.integers(3)), random.integers(4) + 0.5 * (seed % 2), random.normal())
        for trajectory in range(8)
        for step in range(random.integers(1, 15))
        if random.random() < 0.8
    }
    names = ["trajectory", "step", "state_a", "state_b", "reward"]
    frame = pd.DataFrame([(*key, *value) for key, value in steps.items()], columns=names).assign(action=0)
    rows = inside.rows(Logs.read(frame.sample(frac=1, random_state=seed)))
    assert rows.discrete == (seed % 2 == 0)

    def point(index):
        pairs = zip(rows.state_columns, rows.states[index], strict=True)
        return tuple(column.categories[int(value)] if column.categories else value for column, value in pairs)

    for row, ((trajectory, step), (*state, reward)) in enumerate(steps.items()):
        after = steps.get((trajectory, step + 1))
        assert (point(rows.state[row]), rows.reward[row]) == (tuple(state), reward)
        assert rows.follows[row] == ((trajectory, step - 1) in steps)
        assert point(rows.next_state[row]) == after[:2] if after else rows.next_state[row] == -1
