"""The table of actions: how it is read, and what is refused."""

import numpy as np
import pandas as pd
import pytest

from torchope import Logs, TorchopeError
from torchope.logs import limits

ITEMS = {"action": ["pear", "fig", "plum", "kiwi"], "price": [1, 9, None, 2], "kind": list("abba")}
STEPS = {"state": [0, 1] * 15, "action": ["Fig", "pear", "plum"] * 10, "reward": [0, 1, 1] * 10}


def test_the_table_gives_the_order_the_features_and_actions_never_logged():
    logs = Logs.read(STEPS, actions=ITEMS | {"title": list("wxyz"), "shop": [1] * 4})
    rows, spread = logs._rows, np.std([1, 9, 2])
    assert rows.actions == ("pear", "fig", "plum", "kiwi") and rows.action[:3].tolist() == [1, 0, 2]
    kind = np.array([0.5, -0.5, -0.5, 0.5])
    np.testing.assert_allclose(rows.action_features.T, [np.array([-3, 5, 0, -2]) / spread, kind, -kind])
    group = rows.action_group
    assert group[0] == group[3] != group[1]
    assert "3 of the 4 actions were logged" in repr(logs) and "title, shop" in repr(logs)


def test_a_file_a_frame_and_an_index_are_read_alike(tmp_path):
    frame = pd.DataFrame(ITEMS).assign(price=[1.5, 9, None, 2])
    frame.to_csv(tmp_path / "items.csv", sep=";", decimal=",", index=False)
    first, *others = (
        Logs.read(STEPS, actions=source)._rows
        for source in (frame, frame.set_index("action"), tmp_path / "items.csv")
    )
    for rows in others:
        assert rows.actions == first.actions and np.array_equal(rows.action_features, first.action_features)


@pytest.mark.parametrize(
    ("items", "words"),
    [
        ({"name": ["fig"], "price": [1]}, "has no column action"),
        (ITEMS | {"action": ["pear", "fig", "plum", "FIG"]}, "one row for each action"),
        (ITEMS | {"action": ["pear", "fig", None, "plum"]}, "needs an action"),
        (ITEMS | {"action": ["pear", "fig", "lime", "kiwi"]}, "'plum'.*does not list that action"),
        (ITEMS | {"price": [1.5, 2.5, "3.5 kg", 4.5]}, "price is '3.5 kg'"),
        (ITEMS | {"price": ["1.5 kg", "2.5 kg", "3.5 kg", "4 kg"]}, "price is '1.5 kg'"),
        (ITEMS | {"kind": ["a", "b", None, "a"]}, "'plum'. It has no features"),
        ({"action": range(limits.MAX_LISTED_ACTIONS + 1)}, "limit is 100,000"),
    ],
)
def test_a_faulty_table_is_refused(items, words):
    with pytest.raises(TorchopeError, match=words):
        Logs.read(STEPS, actions=items)


def test_many_actions_with_no_table_point_to_it():
    action = np.random.default_rng(0).integers(1_500, size=4_000)
    steps = {"state": action % 2, "action": action, "reward": action % 3}
    assert "env.actions" in repr(Logs.read(steps))
    with pytest.raises(TorchopeError, match=r"env\.actions"):
        Logs.read(steps | {"action": [f"item {code}" for code in action]})
