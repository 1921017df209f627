"""Each warning with its fault planted, and none on healthy logs."""

import numpy as np
import pytest
import torch

import torchope
from torchope.base.settings import LINKS
from torchope.latent import module
from torchope.ratio.game import module as game_module
from torchope.worlds import make

PAPER = dict.fromkeys(LINKS, False) | {"levels": 2}


def test_healthy_logs_get_the_truth_and_no_warning(learned, clinic):
    result = learned.evaluate(clinic.policy, ratio="game", ratio_steps=200)
    low, high = result.interval
    assert result.warnings == () and result.identification == "proxy"
    assert result.estimates["unadjusted"].interval[1] < low < clinic.truth < high
    assert result.to_dict()["sensitivity"]["model_range"] is None


def test_an_action_never_logged_in_a_state_warns_with_its_share(clinic, codes):
    frame = clinic.frame()
    frame = frame[(frame.state > 0) | (frame.action == 0)]
    result = clinic.shown(frame).evaluate(clinic.policy)
    assert "overlap" in codes(result) and result.interval == (None, None)
    assert 0.2 < result.diagnostics["unlogged_share"] < 0.8


@pytest.mark.parametrize(("way", "states"), [("shown", 3), ("shown", None), ("fit", 3)])
def test_a_confounder_that_dictates_the_action_warns(clinic, codes, way, states):
    frame = clinic.frame(states=states)
    model = getattr(clinic, way)(frame.assign(action=frame.u), latent_steps=150)
    assert "overlap" in codes(model.evaluate(clinic.policy))


def test_a_policy_that_leaves_the_logged_range_warns(clinic):
    """The state is a random walk in the logs, and drifts away under the policy."""
    frame = clinic.frame(200, states=None)
    move = frame.action - 0.5 + 0.3 * np.random.default_rng(0).normal(size=len(frame))
    after = move.groupby(frame.trajectory).cumsum()
    model = clinic.shown(frame.assign(state=after - move, next_state=after, reward=after - move))
    assert model.evaluate(clinic.policy, objective="discounted", gamma=0.99).warnings


def test_a_few_heavy_rows_warn_and_widen_the_interval(clinic, codes):
    frame = clinic.frame()
    frame = frame[(frame.action == 0) | (frame.trajectory < 6)]
    result = clinic.fit(frame, latent="none").evaluate(lambda states: clinic.policy(states, 1.0))
    # The deleted rows leave gaps, and trajectories that stop early.
    assert codes(result) == {"overlap", "endings", "follow_up"}
    assert result.diagnostics["effective_sample_size"] < 100
    assert result.interval[1] - result.estimate > 4 * result.to_dict()["standard_error"]


@pytest.mark.parametrize("states", [3, None])
@pytest.mark.parametrize(("sticky", "expected"), [(0.0, set()), (0.4, {"persistence"})])
def test_a_confounder_that_carries_over_warns(clinic, codes, states, sticky, expected):
    assert codes(clinic.shown(clinic.frame(states=states, sticky=sticky)).evaluate(clinic.policy)) == expected


def test_thin_states_do_not_pass_for_persistence(clinic, codes):
    model = clinic.shown(clinic.frame(2_000, 10, states=4_000))
    assert "persistence" not in codes(model.evaluate(clinic.policy))


def test_an_unfinished_game_warns(ward, codes):
    logged = ward(trajectories=1000, horizon=100)
    model = torchope.fit(logged.logs, latent=logged.world.oracle(logged.logs))
    policy = logged.target[:, 0].numpy()
    assert codes(model.evaluate(policy, ratio_steps=1)) == {"convergence"}
    assert codes(model.evaluate(policy, ratio="kernel")) == set()


def test_an_unfinished_latent_model_warns(clinic):
    result = clinic.fit(clinic.frame(), latent_steps=3).evaluate(clinic.policy)
    assert any(item.code == "convergence" and "latent.steps" in item.message for item in result.warnings)


def test_a_latent_loss_that_is_not_finite_stops_training(clinic, monkeypatch):
    monkeypatch.setattr(module, "negative_log_likelihood", lambda joint, *_: joint.sum() * torch.nan)
    with pytest.raises(torchope.TorchopeError, match="latent model was not finite"):
        clinic.fit(clinic.frame())


def test_a_game_that_diverges_stops_training(learned, clinic, monkeypatch):
    monkeypatch.setattr(game_module, "TABLE_RATE", 1e30)
    with pytest.raises(torchope.TorchopeError, match=r"game for .* was not finite"):
        learned.evaluate(clinic.policy, ratio="game", ratio_steps=40)


def test_logs_without_a_proxy_say_which_column_would_help(clinic):
    model = clinic.fit(clinic.frame().drop(columns=["proxy_a", "proxy_b"]), latent_steps=30)
    result = model.evaluate(clinic.policy)
    (message,) = (item.message for item in result.warnings if item.code == "identification")
    assert result.identification == "structure" and "proxy_*" in message and "`confounder`" in message


def test_one_proxy_with_one_outcome_reports_the_range_over_rival_models(clinic, codes, tmp_path):
    frame = clinic.frame(200, states=1).drop(columns="proxy_b")
    won = np.random.default_rng(1).random(len(frame)) < 0.6 + 0.2 * frame.action - 0.4 * frame.u
    model = clinic.fit(frame.assign(reward=1.0 * won), latent_steps=100)
    result = model.evaluate(clinic.policy)
    low, high = result.to_dict()["sensitivity"]["model_range"]
    assert "identification" in codes(result)
    assert result.interval[0] < low <= result.estimate <= high < result.interval[1]
    assert high - low > 0.02 and result.interval[0] < 0.56 < result.interval[1]
    model.save(tmp_path / "model.ckpt")
    assert torchope.load(tmp_path).evaluate(clinic.policy).to_dict() == result.to_dict()


@pytest.mark.parametrize(("steps", "warned"), [(19, True), (100, False)])
def test_tables_stopped_early_on_long_logs_warn_or_are_right(steps, warned, ward, codes):
    logged = ward()
    model = torchope.fit(logged.logs, ratio="kernel", latent_steps=steps, **PAPER)
    result = model.evaluate(logged.world.target("wait", logged.logs))
    assert ("convergence" in codes(result)) == warned
    assert warned or result.interval[0] < result.truth < result.interval[1]


@pytest.mark.parametrize(("steps", "warned"), [(100, True), (None, False)])
def test_a_trunk_stopped_early_warns_though_its_posterior_looks_certain(steps, warned, codes):
    world = make("drift", trajectories=300)
    logs = world.simulate(0)
    result = torchope.fit(logs, ratio="kernel", latent_steps=steps, **PAPER).evaluate(
        world.target("push", logs)
    )
    failed = [check["name"] for check in result.to_dict()["checks"] if not check["passed"]]
    assert ("training_correction" in failed) == ("convergence" in codes(result)) == warned
    assert result.interval[0] < result.truth < result.interval[1]


def test_the_correction_of_a_trunk_stopped_too_late_to_warn_does_not_overshoot(codes):
    world = make("drift", trajectories=100)
    logs = world.simulate(0)
    shown, rough = (
        torchope.fit(logs, ratio="kernel", **settings).evaluate(world.target("push", logs))
        for settings in ({"latent": world.oracle(logs)}, PAPER | {"latent_steps": 150})
    )
    least, error = (result.to_dict()["standard_error"] for result in (shown, rough))
    full_step = rough.diagnostics["training_correction"] * least
    assert "convergence" not in codes(rough) and full_step > least
    assert abs(rough.estimate - shown.estimate) < min(full_step / 2, 2 * (error**2 - least**2) ** 0.5)
    assert rough.interval[0] < rough.truth < rough.interval[1]
