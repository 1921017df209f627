"""What a run shows in TensorBoard, read back with TensorBoard's own reader."""

import io

import pytest
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

import torchope
from torchope.worlds import make


def test_a_run_shows_its_training_and_its_result(command, result_in):
    run = command(
        "train", "env=gridworld", "env.trajectories=10", "latent.steps=40", "ratio.steps=40", "out=run"
    )
    run.succeeded()
    bars = [line for line in run.err.splitlines() if line]
    assert all("/40 [" in line for line in bars)
    assert {"latent model", "game for pi=0.1"} <= {line.partition(":")[0] for line in bars if "100%" in line}

    events, (policy,) = EventAccumulator("run/tensorboard").Reload(), result_in("run")["policies"]
    game = [
        f"game for pi=0.1/{name}" for name in ("ratio_loss", "critic_loss", "held_out_violation", "estimate")
    ]
    for tag in ("latent model/log_likelihood", *game):
        assert [event.step for event in events.Scalars(tag)] == list(range(2, 41, 2))
    likelihood = events.Scalars("latent model/log_likelihood")
    assert likelihood[-1].value > likelihood[0].value
    for name in ("ratio", "weights", "balancing_weights"):
        assert events.Histograms(f"pi=0.1/{name}")[0].histogram_value.num == 2000

    picture = imread(io.BytesIO(events.Images("pi=0.1/ratio_over_the_grid")[0].encoded_image_string))
    start, goal = picture[-1, 0, :3], picture[0, -1, :3]
    assert goal.min() == goal.max(), "a state that was never logged is grey"
    assert start.min() < start.max()

    session = events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    assert parse_session_start_info_plugin_data(session).hparams["ratio_steps"].number_value == 40
    for name in ("estimate", "truth"):
        assert events.Scalars(f"pi=0.1/{name}")[0].value == pytest.approx(policy[name])


def test_the_default_game_converges_on_the_closed_forms_line_under_each_evaluations_own_tags(tmp_path):
    world = make("ward", trajectories=200)
    logs = world.simulate(0)
    model, target = (
        torchope.fit(logs, latent=world.oracle(logs), folder=tmp_path),
        world.target("treat", logs),
    )
    results = [model.evaluate(target, objective=name) for name in ("average", "discounted", "average")]
    assert results[0].estimate == model.evaluate(target, ratio="kernel").estimate

    events, lines = (
        EventAccumulator(str(tmp_path / "tensorboard" / run)).Reload() for run in ("", "closed form")
    )
    for prefix, result in zip(("", "evaluation 2: "), results, strict=False):
        game, line, violation = (
            [event.value for event in run.Scalars(f"{prefix}game for treat/{name}")]
            for run, name in ((events, "estimate"), (lines, "estimate"), (events, "held_out_violation"))
        )
        assert len(game) == len(line) == 20 and len(set(line)) == 1
        assert line[0] == pytest.approx(result.estimate, rel=0.1)
        assert abs(game[-1] - line[0]) < abs(game[0] - line[0]) and violation[-1] < violation[0]
        assert events.Histograms(f"{prefix}treat/ratio")
    assert events.Scalars("treat/estimate")[0].value == pytest.approx(results[0].estimate)
    second = EventAccumulator(str(tmp_path / "tensorboard" / "evaluation 2")).Reload()
    assert second.Scalars("evaluation 2: treat/estimate")[0].value == pytest.approx(results[1].estimate)
