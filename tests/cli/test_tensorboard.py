"""What a run shows in TensorBoard, read back with TensorBoard's own reader."""

import io

import pytest
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data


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
