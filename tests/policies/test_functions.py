import sys

import numpy as np
import pytest
import torch

from torchope import Logs, TorchopeError
from torchope.policies import resolve, rules


def leaning(states):
    return np.c_[states[:, 0] / 10, 1 - states[:, 0] / 10]


def test_a_function_sees_original_units_in_the_files_order_and_in_batches(monkeypatch, inside):
    table = {"state_z": [30, 10, 30], "state_a": ["b", "c", "a"], "state_m": [0.5, 1.5, 2.5]}
    rows = inside.rows(Logs.read(table | {"action": [0, 1, 0], "reward": [0] * 3}))
    before, seen = rows.states.copy(), []

    def spy(states):
        seen.append(states.tolist())
        answer = leaning(states[:, 2:])
        states[:] = 0
        return answer

    monkeypatch.setattr(rules, "BATCH", 2)
    target = resolve(spy, rows, None, once=True)
    assert seen == [[[30, 1, 0.5], [10, 2, 1.5]], [[30, 0, 2.5]]]
    np.testing.assert_allclose(target.probabilities[:, 0, 0], [0.05, 0.15, 0.25])
    np.testing.assert_equal(rows.states, before)
    assert target.name == "spy" and resolve(target, rows, None) is target


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_module_runs_in_its_own_precision_and_keeps_its_modes(dtype, rows):
    linear = torch.nn.Linear(1, 2, dtype=dtype)
    module = torch.nn.Sequential(linear, torch.nn.Dropout(0.9), torch.nn.Softmax(1).eval())
    grads = []
    module.register_forward_hook(lambda _, __, output: grads.append(output.requires_grad))
    expected = linear(torch.tensor([[3], [7], [9]], dtype=dtype)).softmax(1).detach()
    np.testing.assert_allclose(resolve(module, rows, None).probabilities[:, 0], expected, atol=1e-6)
    assert set(grads) == {False}
    assert [part.training for part in module.modules()] == [True, True, True, False]


def test_a_callers_autocast_does_not_reach_the_policy(rows):
    module = torch.nn.Sequential(torch.nn.Linear(1, 2), torch.nn.Softmax(1))
    plain = resolve(module, rows, None).probabilities
    with torch.autocast("cpu"):
        np.testing.assert_equal(resolve(module, rows, None).probabilities, plain)
        assert module(torch.ones(1, 1)).dtype == torch.bfloat16


def test_a_module_that_fails_is_left_in_training_mode(rows):
    module = torch.nn.Linear(5, 2)
    with pytest.raises(TorchopeError, match=r"shape \(3, 1\), the policy Linear raised RuntimeError"):
        resolve(module, rows, None)
    assert module.training


def test_other_answers_that_a_function_may_give(rows):
    def table(policy, levels=None):
        return resolve(policy, rows, levels).probabilities

    np.testing.assert_allclose(
        table(lambda states: torch.distributions.Categorical(torch.tensor(leaning(states)))), table(leaning)
    )
    assert table(lambda states: np.where(states[:, 0] > 5, "wait", "dosé"))[:, 0, 1].tolist() == [0, 1, 1]
    by_level = np.tile(np.eye(2), (3, 1, 1))
    np.testing.assert_equal(table(lambda states: by_level, ("a", "b")), by_level)
    with pytest.raises(TorchopeError, match="middle axis"):
        table(lambda states: by_level, ("a", "b", "c"))


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda states: np.log(leaning(states)), "look like log-probabilities"),
        (lambda states: leaning(states) - 0.5, "scores, logits"),
        (lambda states: leaning(states) * 0.9, r"sum to 0\.9 in state 3"),
        (lambda states: np.where(states == 7, np.nan, leaning(states)), "nan in state 7"),
        (lambda states: leaning(states).T, r"shape \(2, 3\), where \(3, 2\) is needed"),
        (lambda states: states[:, 0] / 10, r"0\.3 is not a logged action"),
        (lambda states: leaning(states).astype(str), "not numbers"),
        (lambda states: np.full((3, 2, 2), 0.5), "depends on the confounder"),
        (lambda states: None, "NoneType"),
        (lambda states: states[:, 4], r"raised IndexError at line \d+ of test_functions\.py"),
        (lambda states: sys.exit(1), "raised SystemExit"),
        (0.3, "cannot be a float"),
        (np.ones((2, 2)) / 2, r"\(3, 2\) is needed"),
        ("absent.py:rule", "There is no file absent.py"),
        ("absent.csv", "There is no file absent.csv"),
        ("no_such_package.rules:rule", "No module named"),
        ("rules.py", "rules.py:NAME"),
    ],
)
def test_a_wrong_policy_gets_a_plain_message(policy, message, rows):
    with pytest.raises(TorchopeError, match=message):
        resolve(policy, rows, None)


def test_a_function_is_found_in_a_file_or_a_module(rows, tmp_path, monkeypatch):
    (tmp_path / "ward_shares.py").write_text("SHARES = [0.25, 0.75]\n")
    code = "from ward_shares import SHARES\n\ndef firm(states):\n    return [SHARES] * len(states)\n"
    (tmp_path / "ward_rules.py").write_text(code)
    path = list(sys.path)
    from_file = resolve(f"{tmp_path}/ward_rules.py:firm", rows, None)
    monkeypatch.chdir(tmp_path)
    for target in (from_file, resolve("ward_rules:firm", rows, None)):
        assert (target.name, target.probabilities.tolist()) == ("firm", [[[0.25, 0.75]]] * 3)
    assert sys.path == path
    with pytest.raises(TorchopeError, match=r"no function frim\. Choose from: firm"):
        resolve("ward_rules.py:frim", rows, None)
    (tmp_path / "broken.py").write_text("def firm(:\n")
    with pytest.raises(TorchopeError, match=r"Loading broken\.py raised SyntaxError"):
        resolve("broken.py:firm", rows, None)


def test_an_array_may_cover_numbered_states_that_the_logs_lack(inside):
    table = {"state": [0, 3, 0], "next_state": [3, 0, 4], "action": [0, 1, 0], "reward": [0] * 3}
    array = leaning(np.arange(6.0)[:, None])
    array[4] = 0
    target = resolve(array, inside.rows(Logs.read(table)), None)
    np.testing.assert_allclose(target.probabilities[:, 0, 0], [0, 0.3, 0.5])
    with pytest.raises(TorchopeError, match="have measurements"):
        resolve(array, inside.rows(Logs.read(table, measurements="state")), None)


def test_a_target_of_other_logs_is_refused(rows, inside):
    other = inside.rows(Logs.read({"state": [0], "action": [0], "reward": [0]}))
    with pytest.raises(TorchopeError, match="other logs"):
        resolve(resolve(leaning, rows, None), other, None)


@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
@pytest.mark.parametrize(("actions", "cautions"), [([0, 1], 0), ([False, True], 0), (["off", "on"], 1)])
def test_a_bernoulli_is_the_chance_of_the_second_action(shape, actions, cautions, inside):
    rows = inside.rows(Logs.read({"state": [1, 3], "action": actions, "reward": [0, 0]}))
    target = resolve(
        lambda states: torch.distributions.Bernoulli(torch.tensor(states).reshape(shape) / 4), rows, None
    )
    assert target.probabilities[:, 0].tolist() == [[0.75, 0.25], [0.25, 0.75]]
    assert ["off = 0, on = 1" in caution for caution in target.cautions] == [True] * cautions


def test_a_bernoulli_has_a_chance_for_each_part_of_the_action(inside):
    table = {"state": [0] * 4, "action_a": [0, 0, 1, 1], "action_b": [0, 1, 0, 1], "reward": [0] * 4}
    coins = torch.distributions.Bernoulli(torch.tensor([[0.25, 0.125]]))
    for law in (coins, torch.distributions.Independent(coins, 1)):
        target = resolve(lambda states, law=law: law, inside.rows(Logs.read(table)), None)
        assert (32 * target.probabilities[0, 0]).tolist() == [21, 3, 7, 1]
    with pytest.raises(TorchopeError, match="one chance a state for action_a"):
        resolve(lambda states: coins, inside.rows(Logs.read(table, columns={"action": "action_a"})), None)
