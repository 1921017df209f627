"""Steps, weights, propensities, measurements with gaps and actions in parts."""

import numpy as np
import pandas as pd
import pytest

import torchope
from torchope import Logs, TorchopeError
from torchope.logs import storage
from torchope.logs.rows import Column
from torchope.policies import resolve

NAN = np.nan


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ([1, 2, 5, 3, 4], [1, 2, 5, 3, 4]),
        ([10, 20, 50, 30, 40], [0, 1, 4, 0, 1]),
        (["22:00", "23:00", "02:00", "08:00", "09:00"], [0, 1, 4, 0, 1]),
    ],
)
def test_steps_keep_their_own_count_or_start_from_zero(steps, expected, frame, inside):
    rows = inside.rows(Logs.read(frame.assign(step=steps)))
    assert rows.steps().tolist() == expected
    assert rows.reward.tolist() == frame.reward.tolist()


@pytest.mark.parametrize("role", ["weight", "propensity"])
def test_a_weight_or_a_propensity_is_used_only_if_it_is_named(role, frame, inside):
    source = frame.assign(**{role: [0.5, 0.5, 0.5, 0.25, 0.25]})[::-1]
    logs = Logs.read(source)
    assert getattr(inside.rows(logs), role) is None
    assert f"add env.columns.{role}={role}" in str(logs)
    assert (
        getattr(inside.rows(Logs.read(source, columns={role: role})), role).tolist() == [0.5] * 3 + [0.25] * 2
    )


def test_a_weight_may_stand_on_one_row_and_zero_leaves_a_trajectory_out(frame, inside):
    rows = inside.rows(Logs.read(frame.assign(w=[0, NAN, NAN, NAN, 3]), columns={"weight": "w"}))
    assert (rows.weight.tolist(), rows.reward.tolist(), rows.trajectory.tolist()) == ([3, 3], [0, -2], [0, 0])


@pytest.mark.parametrize(
    ("role", "values", "message"),
    [
        ("weight", [70, 71, 71, 1, 1], "row 0 .* the same on all its rows"),
        ("weight", [1, 1, 1, -1, -1], "row 3 .* negative"),
        ("weight", [1, 1, 1, NAN, NAN], "row 3 .* is empty"),
        ("weight", [0] * 5, "Every weight"),
        ("propensity", [1, 1, 0, 1, 1], "row 2 .* above 0"),
        ("propensity", [-0.7] * 5, "log-probabilities"),
        ("propensity", [50] * 5, "percentages"),
        ("propensity", [1, NAN, 1, 1, 1], "row 1 .* is empty"),
    ],
)
def test_an_impossible_one_is_refused(role, values, message, frame):
    with pytest.raises(TorchopeError, match=message):
        Logs.read(frame.assign(x=values), columns={role: "x"})


def test_the_chance_of_treatment_is_not_taken_for_that_of_the_action():
    random = np.random.default_rng(0)

    def read(low, own):
        treat = random.uniform(low, low + 0.3, 3000)
        action = random.random(3000) < treat
        chance = np.where(action | (not own), treat, 1 - treat)
        table = {"state": action * 0, "action": action, "reward": treat, "p": chance}
        return str(Logs.read(table, columns={"propensity": "p"}))

    with pytest.raises(TorchopeError, match="not the chance of the action taken"):
        read(0.1, own=False)
    assert "one fixed action" in read(0.6, own=False)
    assert "one fixed action" not in read(0.01, own=True) + read(0.6, own=True)


@pytest.fixture
def gappy(frame):
    return frame.drop(columns="state").assign(state_x=[1.5, NAN, 2.5, NAN, 9.5], state_y=list("aabab"))


def test_a_gap_holds_the_last_reading_and_is_marked(gappy, inside):
    logs = Logs.read(gappy)
    assert inside.rows(logs).states.tolist() == [
        [1.5, 0, 0],
        [1.5, 0, 1],
        [2.5, 1, 0],
        [2.5, 0, 1],
        [9.5, 1, 0],
    ]
    assert inside.rows(logs).state_columns[2] == Column("state_x missing", (0, 1), added=True)
    assert "state_x 2 (40.0%)" in str(logs)


def test_gaps_in_next_states_agree_with_the_next_rows(gappy, inside):
    rows = inside.rows(
        Logs.read(gappy.assign(next_state_x=[NAN, NAN, NAN, 9.5, 3.5], next_state_y=list("ababa")))
    )
    assert rows.next_state.tolist() == [1, 2, 5, 4, 6]
    assert rows.states[5:].tolist() == [[2.5, 0, 1], [3.5, 0, 0]]


def test_policies_see_only_the_users_columns(gappy, inside):
    def named(states: pd.DataFrame):
        assert list(states) == ["state_x", "state_y", "step"]
        return 10 * (states.state_x > 2)

    for policy in (named, lambda states: 10 * (states @ [1, 0] > 2)):
        assert resolve(policy, inside.rows(Logs.read(gappy)), None).probabilities[:, 0, 2].tolist() == [
            0,
            0,
            1,
            1,
            1,
        ]


def test_whole_numbers_with_gaps_name_the_key(frame):
    with pytest.raises(TorchopeError, match=r"env\.measurements=state"):
        Logs.read(frame.assign(state=[80, NAN, 90, 95, 80]))


def test_the_estimate_learns_from_where_the_gaps_are():
    """Acting pays 1 where the reading is missing and nothing elsewhere, and is logged mostly there."""
    random = np.random.default_rng(0)
    missing = random.random(2000) < 0.3
    action = random.random(2000) < np.where(missing, 0.8, 0.2)
    state = np.where(missing, NAN, random.normal(size=2000))
    table = {
        "trajectory": np.arange(2000) // 20,
        "state": state,
        "action": action,
        "reward": action * missing,
    }
    model = torchope.fit(table, latent="none", ratio="kernel")
    assert model.evaluate(lambda states: np.ones(len(states))).estimate == pytest.approx(0.3, abs=0.04)


def test_a_confounder_with_one_level_is_left_out(frame, inside):
    logs = Logs.read(frame.assign(confounder=["frail", None, "frail", None, None]))
    assert inside.rows(logs).confounder is None
    assert "only one level" in str(logs)


@pytest.fixture
def two_drugs(frame):
    return frame.drop(columns="action").assign(
        action_pump=["on", "off", "on", "on", "off"], action_dose=frame.action
    )


def test_the_combinations_that_occur_are_the_actions(two_drugs, inside):
    rows = inside.rows(Logs.read(two_drugs))
    assert rows.actions == ("off + 0", "off + 10", "on + 0", "on + 5", "on + 10")
    assert rows.action.tolist() == [4, 0, 3, 2, 1]
    assert rows.action_parts == (Column("action_pump", ("off", "on")), Column("action_dose", (0, 5, 10)))
    assert rows.action_codes.tolist() == [[0, 0], [0, 2], [1, 0], [1, 1], [1, 2]]
    assert (
        inside.rows(Logs.read(two_drugs, columns={"action": ["action_dose", "action_pump"]})).actions[0]
        == "0 + off"
    )
    assert inside.rows(Logs.read(two_drugs.assign(action=1))).actions == (1,)


def test_policies_name_the_parts_by_their_columns(two_drugs, inside):
    rows = inside.rows(Logs.read(two_drugs))
    table = {"action_dose": [5.0, 5, 0], "action_pump": ["ON", "off", "off"], "probability": [0.75, 0.25, 1]}
    target = resolve(pd.DataFrame(table | {"state": ["calm", "calm", "fièvre"]}), rows, None)
    assert target.probabilities[:, 0].tolist() == [[0, 0, 0, 1, 0], [1, 0, 0, 0, 0]]
    assert target.unlogged.tolist() == [0.25, 0]
    with pytest.raises(TorchopeError, match="no column action_pump"):
        resolve(pd.DataFrame({"state": ["calm"], "action_dose": [5]}), rows, None)

    def chosen(states: pd.DataFrame):
        return pd.DataFrame({"action_dose": 10.0 * (states.state == "calm"), "action_pump": "on"})

    def chances(states: pd.DataFrame):
        return {("on", 10): states.state == "calm", ("on", 0): states.state != "calm"}

    for policy in (chosen, chances):
        assert resolve(policy, rows, None).probabilities[:, 0].argmax(1).tolist() == [4, 2]


def test_all_of_it_survives_a_checkpoint(two_drugs, assert_same):
    source = two_drugs.assign(state=[1.5, NAN, 2.5, 3.5, 4.5], w=2.0, p=0.2, step=[1, 2, 4, 1, 2])
    logs = Logs.read(source, columns={"weight": "w", "propensity": "p"})
    assert_same(storage.unpack(storage.pack(logs)), logs)
