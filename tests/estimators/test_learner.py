"""A user's learner of Q, against the table that it imitates."""

import pytest
import torch

from torchope import TorchopeError
from torchope.estimators import ValueLearner


class CellMeans(ValueLearner):
    def regress(self, outcome, weight):
        data = self.data
        cells = torch.nn.functional.one_hot(data.state * data.actions + data.action).double().T
        means = (cells @ (weight * outcome)) / (cells @ weight)
        return means.view(len(data.states), data.actions, -1).mT


class Constant(ValueLearner):
    def regress(self, outcome, weight):
        mean = (weight * outcome).sum() / weight.sum()
        return mean.expand(len(self.data.states), weight.shape[1], self.data.actions)


@pytest.mark.parametrize("objective", ["average", "discounted", "episode", "horizon"])
def test_any_regression_serves_every_objective(clinic, objective):
    frame = clinic.frame(400, 8, ending=0.1).drop(columns="next_state")
    model = clinic.shown(
        frame.assign(reward=frame.reward + frame.state), objective=objective, gamma=0.9, horizon=5
    )
    usual, imitated, poor = (
        model.evaluate(clinic.policy, values=values) for values in ("auto", CellMeans, Constant)
    )
    error = usual.to_dict()["standard_error"]
    assert imitated.estimate == pytest.approx(usual.estimate, abs=0.1 * error)
    assert imitated.to_dict()["standard_error"] == pytest.approx(error, rel=0.05)
    # The weights make up for a learner that learns nothing.
    assert poor.estimate == pytest.approx(usual.estimate, abs=3 * error)
    assert poor.to_dict()["standard_error"] != pytest.approx(error, rel=0.05)


def test_mistakes_with_a_learner_are_named(model, table):
    class Flat(ValueLearner):
        def regress(self, outcome, weight):
            return outcome

    policy = [[0.5, 0.5]] * 2
    for values, words in (
        (Flat, r"Flat.regress must give a tensor \[2, 2, 2\]"),
        (ValueLearner, "must define"),
        (dict, "must subclass"),
    ):
        with pytest.raises(TorchopeError, match=words):
            model.evaluate(policy, values=values)
