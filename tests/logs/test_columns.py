"""Roles, kinds and limits."""

import numpy as np
import pytest

from torchope import Logs, TorchopeError
from torchope.logs import limits
from torchope.logs.rows import Column


def source(size=4, **columns):
    return {"state": np.arange(size) % 2, "action": np.arange(size) % 2, "reward": np.zeros(size), **columns}


def test_mapped_states_keep_the_files_order_and_their_own_next_states(inside):
    table = {
        "Age": [70.5],
        "Pulse": [80.5],
        "p2": [81.5],
        "a2": [71.5],
        "Dose": ["low"],
        "gain": [1],
        "state": [0],
    }
    roles = {"state": ["pulse", "age"], "next_state": ["p2", "a2"], "action": "dose", "reward": "gain"}
    logs = Logs.read(table, columns=roles)
    assert inside.rows(logs).states.tolist() == [[70.5, 80.5], [71.5, 81.5]]
    assert "Ignored columns: state." in str(logs)


def test_next_states_are_paired_by_name(inside):
    table = {"state_a": [0.5], "state_b": [1.5], "next_state_b": [3.5], "next_state_a": [2.5]}
    rest = {"action": [0], "reward": [0]}
    assert inside.rows(Logs.read(table | rest)).states.tolist() == [[0.5, 1.5], [2.5, 3.5]]
    del table["next_state_a"]
    with pytest.raises(TorchopeError, match="do not match"):
        Logs.read(table | rest)
    assert inside.rows(Logs.read(table | rest, columns={"next_state": []})).next_state.tolist() == [-1]


def test_the_user_overrules_the_kinds_and_the_summary_says_what_was_taken(inside):
    table = source(proxy=np.float32([0.1, 0.2, 0.1, 0.2]))
    plain, ruled = Logs.read(table), Logs.read(table, categories="PROXY", measurements=["state"])
    assert "state: 2 categories (0, 1)" in str(plain)
    assert "proxy: a measurement" in str(plain)
    assert "state: a measurement" in str(ruled)
    assert inside.rows(ruled).proxy_columns == (Column("proxy", (0.1, 0.2)),)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"dose": "action"}}, "no role dose"),
        ({"columns": {"action": "dose"}}, "no column dose. Choose from: state"),
        ({"columns": {"reward": ["state", "reward"]}}, "takes one column"),
        ({"columns": {"action": "state", "proxy": "state"}}, "mapped twice"),
        ({"columns": ["state"]}, "must map roles"),
        ({"categories": "state", "measurements": "state"}, "both"),
        ({"categories": "reward"}, "cannot be made a category"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(TorchopeError, match=message):
        Logs.read(source(), **options)


def test_measurements_with_their_units_are_not_taken_for_names():
    with pytest.raises(TorchopeError, match=r"'0\.5 kg'.*env\.categories=state"):
        Logs.read(source(30, state=[f"{weight}.5 kg" for weight in range(30)]))


def test_a_few_fractions_name_levels_and_many_measure_the_confounder(inside):
    rows = inside.rows(Logs.read(source(confounder=[0.2, None, 0.1, 0.2])))
    assert rows.confounder_column.categories == (0.1, 0.2)
    np.testing.assert_equal(rows.confounder, [1, np.nan, 0, 1])
    assert (
        inside.rows(Logs.read(source(40, confounder=np.linspace(0, 1, 40)))).confounder_column.categories
        is None
    )


def test_empty_optional_columns_are_left_out_with_a_note(inside):
    logs = Logs.read(source(confounder=[None] * 4, proxy_a=[np.nan] * 4, proxy_b=["+", "-", None, "+"]))
    assert inside.rows(logs).confounder is None
    assert inside.rows(logs).proxy_columns == (Column("proxy_b", ("+", "-")),)
    assert str(logs).count("empty on every row") == 2


def test_a_posterior_must_be_a_distribution(inside):
    share = np.array([0.25, 0.5, 1, 0])
    rows = inside.rows(Logs.read(source(**{"posterior_-1": share, "Posterior_High": 1 - share})))
    assert rows.posterior_levels == ("-1", "High")
    np.testing.assert_equal(rows.posterior, np.c_[share, 1 - share])
    with pytest.raises(TorchopeError, match=r"sum to 0\.5 in row 0"):
        Logs.read(source(posterior_a=share, posterior_b=share))
    with pytest.raises(TorchopeError, match="one column for each"):
        Logs.read(source(posterior_a=share))


def test_only_columns_that_could_be_a_policy_are_kept(inside):
    half = [0.5] * 4
    table = source(
        new_0=half, new_1=half, diabetic=[0, 1, 0, 1], lab_0=half, lab_1=[7, 8, 9, 9], name=list("abcd")
    )
    logs = Logs.read(table)
    assert set(inside.rows(logs).extras) == {"new_0", "new_1"}
    assert "lab_0, lab_1 cannot serve as a policy" in str(logs)


@pytest.mark.parametrize(
    ("size", "columns", "message"),
    [
        (
            300,
            {"action": np.char.add("a", np.arange(300).astype(str))},
            "300 distinct values in 300 rows, like an identifier",
        ),
        (4004, {"action": np.char.add("a", (np.arange(4004) % 1001).astype(str))}, "limit is 1,000 actions"),
        (20_000, {"action": np.char.add("a", np.arange(20_000).astype(str))}, "20,000 distinct values"),
        (2000, {"state": np.arange(2000)}, "categories must recur"),
        (200_001, {"state": np.arange(200_001)}, "limit for categories is 200,000"),
        (10_001, {"state": np.arange(10_001), "state_x": np.full(10_001, 0.5)}, "is 10,000"),
        (1001, {"proxy": np.arange(1001)}, "env.measurements=proxy"),
        (17, {"confounder": np.arange(17)}, "limit for the confounder is 16"),
        (2, {"state": np.zeros((2, 4201))}, "4,201 state columns"),
        (2, {"state": np.zeros((2, 84, 84, 3))}, "21,168 columns"),
        (2, {"proxy": np.zeros((2, 4201))}, "4,201 proxies"),
        (60_000, {"state": np.arange(60_000) + 0.5, "action": np.arange(60_000) % 1000}, "100,000,000 cells"),
    ],
)
def test_past_a_limit_the_refusal_says_which(size, columns, message):
    with pytest.raises(TorchopeError, match=message):
        Logs.read(source(size, **columns))


def test_logs_at_a_limit_are_read(inside):
    rows = inside.rows(Logs.read(source(2000, action=np.arange(2000) % 1000, proxy=np.arange(2000) % 1000)))
    assert len(rows.action_column.categories) == len(rows.proxy_columns[0].categories) == 1000


@pytest.mark.parametrize(
    ("limit", "value", "message"), [("MAX_ROWS", 9, "9 rows"), ("memory", lambda: 900, "memory")]
)
def test_a_file_that_is_too_large_is_refused_before_it_is_parsed(limit, value, message, saved, monkeypatch):
    monkeypatch.setattr(limits, limit, value)
    assert len(Logs.read(saved("state,action,reward\n" + "0,0,0\n" * 9))) == 9
    monkeypatch.setattr("pandas.read_csv", lambda *_, **__: pytest.fail("parsed"))
    with pytest.raises(TorchopeError, match=message):
        Logs.read(saved("state,action,reward\n" + "0,0,0\n" * 10))
