"""From a policy's form to the result: the value, and the warnings that go with it."""

import numpy as np
import pandas as pd
import pytest

import torchope


@pytest.fixture(scope="module")
def wards():
    """The two wards alternate, and treating earns 1 in the acute one and costs 1 in the other."""
    acute, treat = np.arange(401) % 2 == 0, np.arange(401) % 4 < 2
    table = {
        "state": np.where(acute, "acute", "day"),
        "action": np.where(treat, "treat", "wait"),
        "reward": treat * (2.0 * acute - 1),
    }
    return torchope.fit(table, latent="none", ratio="kernel")


def messages(result):
    return [warning.message for warning in result.warnings if warning.code == "policy"]


def test_a_function_of_text_has_its_value_or_a_warning(wards, tmp_path):
    def by_name(states: pd.DataFrame):
        return np.where(states["state"] == "acute", "treat", "wait")

    def blind(states):
        return np.where(states[:, 0] == "acute", "treat", "wait")

    comparison = wards.compare([by_name, blind])
    right, wrong = comparison.policies
    assert (right.estimate, wrong.estimate) == pytest.approx((0.5, 0), abs=1e-3)
    assert not messages(right) and "acute = 0, day = 1" in messages(wrong)[0]
    comparison.save(tmp_path)
    assert "may not be the policy that was meant" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert torchope.Comparison.read(tmp_path).policies[1].warnings == wrong.warnings


def test_a_sampler_has_the_value_of_its_probabilities_and_each_of_its_warnings(wards):
    def coin(states):
        return np.where(np.random.rand(len(states)) < 0.8 - 0.6 * states[:, 0], "treat", "wait")

    result = wards.evaluate(coin)
    assert result.estimate == pytest.approx((0.8 - 0.2) / 2, abs=3e-3)
    coded, drawn = messages(result)
    assert "in place of the text" in coded and "draws at random" in drawn


def test_reading_by_position_is_cautioned_where_the_columns_were_listed_in_another_order(tmp_path):
    table = dict(
        zip(
            ("age", "bed", "action", "reward"),
            np.random.default_rng(0).integers(2, size=(4, 200)),
            strict=True,
        )
    )

    def by_name(states: pd.DataFrame):
        return states["age"]

    def results(*listed):
        logs = torchope.Logs.read(table, columns={"state": listed})
        assert ("keep the file's order (age, bed)" in repr(logs)) == (listed[0] == "bed")
        torchope.fit(logs, latent="none", ratio="kernel").save(tmp_path / "model.ckpt")
        return torchope.load(tmp_path).compare([by_name, lambda states: states[:, 0], [0, 0, 1, 1]]).policies

    same, other = results("AGE", "bed"), results("bed", "age")
    assert len({result.estimate for result in (*same, *other)}) == 1
    assert [len(messages(result)) for result in (*same, *other)] == [0, 0, 0, 0, 1, 1]
    assert "file's order (age, bed), not as they were listed (bed, age)" in messages(other[1])[0]
