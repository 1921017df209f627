import numpy as np
import pandas as pd
import pytest

from torchope import Logs, TorchopeError
from torchope.policies import resolve

CLEAN = "state,action,probability\n3,dosé,0.25\n3,wait,0.75\n7,wait,1\n"
EXPECTED = [[[0.25, 0.75]], [[0, 1]], [[0.5, 0.5]]]


@pytest.fixture
def read(rows, tmp_path):
    def from_file(content, levels=None, rows=rows):
        (tmp_path / "rule.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return resolve(str(tmp_path / "rule.csv"), rows, levels)

    return from_file


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.upper().encode("utf-16"),
        CLEAN.encode("cp1252"),
        "My rule\n\n" + CLEAN.replace(",", " ; ").replace(".", ",") + ";;\n",
        CLEAN.replace("\n3,", "\n3.0,"),
        CLEAN.replace("0.25", "25%").replace("0.75", "75 %"),
        CLEAN + "9,wait,0\n",
        CLEAN + "11,rest,1\n",
        CLEAN + "7,rest,0\n",
    ],
)
def test_a_table_as_people_save_it(content, read):
    target = read(content)
    assert (target.name, target.probabilities.tolist(), target.unlogged) == ("rule", EXPECTED, None)


def test_frames_and_other_formats(rows, tmp_path):
    table = {"state": [3, 3, 7], "action": ["dosé", "wait", "wait"], "probability": [0.25, 0.75, 1]}
    frame = pd.DataFrame(table)
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_json(tmp_path / "a.jsonl.gz", orient="records", lines=True)
    np.savez(tmp_path / "a.npz", **table)
    np.save(tmp_path / "a.npy", EXPECTED)
    assert {resolve(path, rows, None).name for path in tmp_path.iterdir()} == {"a"}
    for policy in (table, frame, pytest.importorskip("polars").DataFrame(table), *tmp_path.iterdir()):
        assert resolve(policy, rows, None).probabilities.tolist() == EXPECTED


def test_without_probabilities_it_is_deterministic(read):
    assert read("state,action\n7,dosé\n3,wait\n").probabilities[:2, 0].tolist() == [[0, 1], [1, 0]]


def test_rounded_probabilities_are_made_whole(read):
    np.testing.assert_allclose(read(CLEAN.replace("0.75", "0.749")).probabilities[0, 0, 0], 0.25 / 0.999)


def test_mass_on_actions_never_logged_is_set_aside(read):
    target = read("state,action,probability\n3,dosé,0.1\n3,wait,0.3\n3,cut,0.4\n3,burn,0.2\n7,cut,1\n")
    np.testing.assert_allclose(target.unlogged, [0.6, 1, 0])
    np.testing.assert_allclose(target.probabilities[:2, 0], [[0.25, 0.75], [0.5, 0.5]])
    assert target.notes == ("Actions that are nowhere in the logs: burn, cut.",)


@pytest.mark.parametrize(
    ("written", "levels"),
    [(("1.0", "0.1"), (0.1, 1)), (("3", "2"), ("2.0", "3")), (("HIGH", "low"), ("Low", "High"))],
)
def test_levels_match_however_they_are_spelled(written, levels, read):
    content = "state,confounder,action\n3,{},dosé\n3,{},wait\n7,,wait\n".format(*written)
    assert read(content, levels).probabilities[:2].tolist() == [[[0, 1], [1, 0]], [[0, 1], [0, 1]]]
    with pytest.raises(TorchopeError, match="depends on the confounder"):
        read(content)
    with pytest.raises(TorchopeError, match="one of the confounder's levels"):
        read(content, ("x", "y"))
    with pytest.raises(TorchopeError, match=r"lacks 1 logged state: 3\..*each level"):
        read(content, (*levels, "third"))


def test_several_state_columns_of_which_a_table_may_read_some(read, inside):
    table = {
        "ward": ["a", "a", "b"],
        "sex": [0, 1, 1],
        "pulse": [0.5, 1.5, 2.5],
        "dose": [0, 1, 2],
        "reward": [0] * 3,
    }
    rows = inside.rows(Logs.read(table, columns={"state": ["ward", "sex", "pulse"], "action": "dose"}))

    def choices(content):
        return read(content, rows=rows).probabilities[:, 0].argmax(1).tolist()

    assert choices("Sex,Ward,dose\n1,b,0\n0,b,1\n1,a,1\n0,a,2\n") == [2, 1, 0]
    assert choices("ward,action\nb,1\na,2\n") == [2, 2, 1]
    assert choices("action\n2\n") == [2, 2, 2]
    with pytest.raises(TorchopeError, match="no column sex"):
        choices("ward,gender,action\nb,0,1\na,0,2\n")
    with pytest.raises(TorchopeError, match="pulse, which is a measurement"):
        choices("pulse,action\n0.5,1\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.75", "0.65"), r"sum to 0\.9 in state 3, but must sum to 1"),
        (CLEAN.replace("wait,1", "wait,0"), "sum to 0 in state 7"),
        (CLEAN.replace("0.25", "-1.386").replace("0.75", "-0.288").replace("t,1", "t,0"), "like log-prob"),
        ("state,action,probability\n3,wait,0\n3,dosé,-inf\n7,wait,0\n", "like log-probabilities"),
        (CLEAN.replace("0.25", "-0.25").replace("0.75", "1.25"), "scores, logits"),
        (CLEAN.replace("0.25", "2.5"), "like scores"),
        (CLEAN.replace("0.", "").replace("t,1", "t,100"), "like percentages"),
        (CLEAN.replace("probability", "log_prob"), "log_prob and no probability column"),
        (CLEAN.replace("probability", "share"), "add a column named probability.*not used: share"),
        (CLEAN.replace("0.75", ""), "row 3 of rule.csv, probability is empty"),
        (CLEAN + "3.0,WAIT,0.75\n", "row 5 repeats the state and action of row 3"),
        ("state,action\n9,wait\n", "lacks 2 logged states: 3, 7"),
        ("state,action\n1,wait\n", "lacks 2 logged states: 3, 7.*row 2"),
        ("state,action\n3,0\n7,1\n", r"None of the actions .* \(dosé, wait\)"),
        (CLEAN.encode("mac-roman"), "The logs have 'dosé'"),
        ("state,wait\n3,1\n", "no column action"),
    ],
)
def test_a_wrong_table_gets_a_plain_message(content, message, read):
    with pytest.raises(TorchopeError, match=message):
        read(content)
