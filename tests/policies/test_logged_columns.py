import numpy as np
import pytest

from torchope import Logs, TorchopeError
from torchope.policies import resolve


def target(policy, **columns):
    table = {
        "step": [2, 0, 1],
        "state": [0, 0, 1],
        "action": ["high dose", "wait", "wait"],
        "reward": [0] * 3,
    }
    return resolve(policy, Logs.read(table | columns)._rows, None)


@pytest.mark.parametrize("policy", ["columns:new", "columns:NEW_", "columns:new_*"])
def test_columns_follow_their_rows_and_are_matched_to_actions_by_name(policy):
    columns = {"new_wait": [0.75, 0.75, 0], "New High Dose": [0.25, 0.25, 1], "new_patient": [1, 0, 1]}
    found = target(policy, **columns)
    assert found.probabilities[:, 0].tolist() == [[0.25, 0.75], [1, 0]]
    assert (found.name.lower(), found.unlogged) == ("new", None)


def test_numbered_actions_need_no_underscore():
    found = target("columns:p", action=[1, 10, 1], p1=[1, 1, 0], p10=[0, 0, 1])
    assert found.probabilities[:, 0].tolist() == [[1, 0], [0, 1]]


def test_a_column_for_an_action_never_logged():
    found = target("columns:new", new_wait=[0.75, 0.75, 1], new_surgery=[0.25, 0.25, 0])
    assert found.probabilities[:, 0].tolist() == [[0, 1], [0, 1]]
    assert found.unlogged.tolist() == [0.25, 0]


def test_a_next_state_that_is_no_rows_takes_the_nearest_rows_probabilities():
    columns = {"state": [9.5, 0.5, 4.5], "new_wait": [0.9, 0.1, 0.4], "new_high_dose": [0.1, 0.9, 0.6]}
    found = target("columns:new", next_state=[3.9, 4.5, 9.5], **columns)
    np.testing.assert_allclose(found.probabilities[:, 0, 1], [0.1, 0.4, 0.9, 0.4])
    with pytest.raises(TorchopeError, match="as a function"):
        target("columns:new", next_state=[1.1, 2.2, 3.3], **columns)


@pytest.mark.parametrize(
    ("wait", "dose", "message"),
    [
        ([0.5, 0.75, 1], [0.5, 0.25, 0], "differ between rows in state 0"),
        ([0.5, 0.5, 0.5], [0.5, 0.5, 0.1], r"sum to 0\.6 on a row in state 1"),
        ([0.5, 0.5, None], [0.5, 0.5, 0.5], "nan on a row in state 1"),
        (np.log([0.5] * 3), np.log([0.5] * 3), "turn log-probabilities or scores into probabilities"),
    ],
)
def test_wrong_columns_get_a_plain_message(wait, dose, message):
    with pytest.raises(TorchopeError, match=message):
        target("columns:new", new_wait=wait, new_high_dose=dose)
