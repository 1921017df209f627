"""A researcher's own networks, callbacks and loggers, and the stages used one by one."""

import lightning
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
from torch import nn

import torchope
from torchope.estimators import balance
from torchope.features import state_features, transitions_of
from torchope.latent import LatentModule, importance, oracle_posterior
from torchope.ratio import GameModule, Players, flow, kernel_ratio
from torchope.worlds import make


def perceptron(inputs, outputs=1):
    return nn.Sequential(nn.Linear(inputs, 16), nn.Tanh(), nn.Dropout(0.01), nn.Linear(16, outputs))


@pytest.mark.parametrize("states", [3, None])
def test_own_networks_are_trained_and_asked_for_again(clinic, tmp_path, states):
    encoder = nn.Sequential(nn.LazyLinear(8), nn.Tanh())
    networks = {"ratio": perceptron, "critic": perceptron, "encoder": encoder}
    model = clinic.fit(
        clinic.frame(states=states), networks=networks, latent_steps=150, ratio="game", ratio_steps=60
    )
    result = model.evaluate(clinic.policy)
    assert result.estimate == pytest.approx(clinic.truth, abs=0.08)
    assert encoder[0].has_uninitialized_params()
    model.save(tmp_path / "model.ckpt")
    assert torchope.load(tmp_path, networks=networks).evaluate(clinic.policy).to_dict() == result.to_dict()
    with pytest.raises(torchope.TorchopeError, match="own network for critic and encoder"):
        torchope.load(tmp_path, networks={"ratio": perceptron})
    with pytest.raises(torchope.TorchopeError, match="do not fit this encoder"):
        torchope.load(tmp_path, networks=networks | {"encoder": nn.LazyLinear(3)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"networks": {"ratio": nn.Linear(7, 1)}}, r"cannot read states of shape \[n, 3\]"),
        ({"networks": {"critic": nn.LazyLinear(2)}}, r"must return \[n\]"),
        ({"networks": {"d": perceptron}}, "ratio, critic, encoder"),
        ({"trainer": {"callbacks": [print]}}, "Lightning's Callback"),
    ],
)
def test_a_part_that_does_not_fit_is_named(clinic, options, message):
    with pytest.raises(torchope.TorchopeError, match=message):
        clinic.shown(clinic.frame(30), **options).evaluate(clinic.policy, ratio="game", ratio_steps=2)


def test_callbacks_and_loggers_see_both_trainings_and_change_nothing(clinic, tmp_path):
    class Watcher(lightning.Callback):
        def on_train_end(self, trainer, module):
            seen[type(module)] = set(trainer.callback_metrics)

    seen, logger, short = {}, CSVLogger(tmp_path), {"latent_steps": 10, "ratio": "game", "ratio_steps": 10}
    watched, plain = (
        clinic.fit(clinic.frame(30), trainer=trainer, **short).evaluate(clinic.policy)
        for trainer in ({"callbacks": Watcher(), "logger": logger}, {})
    )
    assert "log_likelihood" in seen[LatentModule] and "ratio_loss" in seen[GameModule]
    assert "game for policy/ratio_loss" in next(tmp_path.rglob("metrics.csv")).read_text()
    assert watched.estimate == plain.estimate


@pytest.mark.filterwarnings("ignore:::lightning")
def test_the_open_stages_make_the_papers_estimator():
    world = make("ward", trajectories=300)
    logs = world.simulate(0)
    data, target = transitions_of(logs), world.target("wait", logs)
    posterior, table = oracle_posterior(world.oracle(logs), data), torch.tensor(target.probabilities)
    rows, features = (
        flow(data, importance(data, posterior.blind, posterior.behaviour, table)),
        state_features(data),
    )
    players, exact = Players(features), kernel_ratio(rows, features, "flow")
    lightning.Trainer(max_epochs=1, barebones=True).fit(GameModule(players, rows, features, steps=400))
    assert (players.everywhere() - exact)[data.state].abs().mean() < (1 - exact)[data.state].abs().mean() / 3
    assert balance(data, posterior, table, exact, features).value == pytest.approx(target.truth, abs=0.08)
