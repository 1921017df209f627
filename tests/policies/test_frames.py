import functools
import re
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import pytest
import torch

from torchope import Logs, TorchopeError
from torchope.policies import resolve
from torchope.policies.inspection import inspect

TABLE = {
    "step": [0, 1, 2, 3],
    "ward": ["day", "acute", "acute", "day"],
    "pulse": [120.5, 130.5, 80.5, 70.5],
    "bed": [30, 10, 20, 10],
    "action": ["wait", "treat", "wait", "treat"],
    "reward": [0, 1, 0, 1],
}
LOGS = Logs.read(TABLE, columns={"state": ["ward", "pulse", "bed"]})
ACUTE = [0, 1, 1, 0]


def treating(policy):
    return resolve(policy, LOGS._rows, None).probabilities[:, 0, 0].tolist()


def acute(states: pd.DataFrame, other="wait"):
    return np.where(states["ward"] == "acute", "treat", other)


def answering(answer):
    def policy(states: pd.DataFrame):
        return answer(states.assign(treat=states["ward"] == "acute", wait=states["ward"] != "acute"))

    return policy


def test_a_frame_has_the_logs_own_names_and_values_and_is_a_copy(inside):
    seen, before = [], inside.rows(LOGS).states.copy()

    def spy(states: pd.DataFrame):
        seen.append(states.copy())
        states.loc[:, "pulse"] = 0.0
        return acute(states)

    target = resolve(spy, inside.rows(LOGS), None)
    expected = pd.DataFrame(TABLE)[["ward", "pulse", "bed"]].assign(step=0)
    pd.testing.assert_frame_equal(seen[0], expected, check_names=False)
    np.testing.assert_equal(inside.rows(LOGS).states, before)
    assert (target.probabilities[:, 0, 0].tolist(), target.cautions) == (ACUTE, ())


def test_the_documented_function():
    page = (Path(__file__).parents[2] / "docs" / "policies.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {})
    assert treating(names["firm"]) == pytest.approx([0.2, 0.9, 0.2, 0.2])


@pytest.mark.parametrize(
    ("imports", "annotation"),
    [
        ("import pandas as pd", "pd.DataFrame"),
        ("import pandas as pd", "'pd.DataFrame'"),
        ("from pandas import DataFrame as Patients", "Patients"),
        ("import pandas, typing", "typing.Optional[pandas.DataFrame]"),
        ("if False: import pandas as pd", "pd.DataFrame"),
    ],
)
def test_annotations_may_be_postponed(imports, annotation, tmp_path):
    (tmp_path / "late.py").write_text(
        f"from __future__ import annotations\n{imports}\n"
        f"def rule(states: {annotation}) -> Undefined:\n"
        "    return states['ward'].map({'acute': 'treat', 'day': 'wait'})\n"
        f"class Rule:\n    def __call__(self, states: {annotation}): return rule(states)\n"
        "held = Rule()\n"
    )
    assert treating(f"{tmp_path}/late.py:rule") == treating(f"{tmp_path}/late.py:held") == ACUTE


def test_the_annotation_is_found_through_wrappers():
    class Network(torch.nn.Module):
        def forward(self, states: Annotated[pd.DataFrame, "patients"]):
            return acute(states)

    wrapped = functools.wraps(acute)(lambda *given: acute(*given))
    for policy in (functools.partial(acute, other="wait"), wrapped, Network(), Network().forward):
        assert treating(policy) == ACUTE


def test_a_function_that_takes_either_still_gets_an_array():
    def either(states: np.ndarray | pd.DataFrame):
        return np.where(states[:, 0] == 0, "treat", "wait")

    assert treating(either) == ACUTE


@pytest.mark.parametrize(
    "answer",
    [
        lambda states: states[["wait", "treat"]],
        lambda states: states[["treat", "wait"]].to_numpy(),
        lambda states: pd.DataFrame(states[["treat", "wait"]].to_numpy()),
        lambda states: {"Wait": states["wait"], "TREAT": states["treat"]},
        lambda states: states.sort_values("pulse")[["wait", "treat"]],
        lambda states: states.groupby("bed").apply(lambda group: group[["wait", "treat"]]),
        lambda states: states.sort_values("pulse")["treat"].map({True: "treat", False: "wait"}),
        lambda states: pd.get_dummies(acute(states)),
        lambda states: pd.DataFrame({"action": acute(states)}),
    ],
)
def test_answers_are_matched_by_heading_and_by_row(answer):
    assert treating(answering(answer)) == ACUTE


def test_an_action_that_was_never_logged_is_counted(inside):
    policy = answering(
        lambda states: {"refer": 0.5 * states["treat"], "treat": 0.25 + 0.5 * states["wait"], "wait": 0.25}
    )
    target = resolve(policy, inside.rows(LOGS), None)
    assert target.unlogged.tolist() == [0, 0.5, 0.5, 0]
    assert target.probabilities[:, 0, 0].tolist() == [0.75, 0.5, 0.5, 0.75]


def test_an_array_function_may_return_a_frame_with_other_headings():
    def giving(*headings):
        return lambda states: pd.DataFrame([[0.25, 0.75]] * len(states), columns=headings)

    assert treating(giving("p", "q")) == [0.25] * 4
    assert treating(giving("wait", "treat")) == [0.75] * 4


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (answering(lambda states: states["age"]), "test_frames.py: 'age'.*state columns: ward, pulse, bed"),
        (answering(lambda states: states[["pulse", "bed"]]), r"None of the actions .*\(pulse, bed\)"),
        (answering(lambda states: states[["wait", "treat"]][:2]), r"\(4, 2\) is needed"),
        (answering(lambda states: states[["treat"]]), "sum to 0"),
        (lambda states: states["ward"], "annotate its first parameter"),
        (lambda states: states.ward, "annotate its first parameter"),
    ],
)
def test_a_mistake_is_told_its_cure(policy, message):
    with pytest.raises(TorchopeError, match=message):
        treating(policy)


def test_an_array_function_is_cautioned_only_where_text_was_coded(inside):
    def blind(states):
        return np.where(states[:, 0] == "acute", "treat", "wait")

    (caution,) = resolve(blind, inside.rows(LOGS), None).cautions
    assert "ward (acute = 0, day = 1)" in caution and "bed" not in caution
    assert caution in " ".join(inspect(LOGS, [blind]).split())
    assert (
        resolve(blind, inside.rows(Logs.read(TABLE, columns={"state": ["pulse", "bed"]})), None).cautions
        == ()
    )


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("traet.csv", "treat.csv"),
        ("treat.cvs", "treat.csv"),
        ("rule.py:f", "rules.py"),
        ("rules.pyy:f", "rules.py"),
    ],
)
def test_a_misspelt_file_is_named_with_its_neighbour(given, meant, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("treat.csv", "rules.py"):
        Path(name).touch()
    with pytest.raises(TorchopeError, match=rf"{given.partition(':')[0]}.*Did you mean {meant}\?"):
        treating(given)
    with pytest.raises(TorchopeError, match=r"no file other\.xlsx\. Check the path"):
        treating("other.xlsx")
