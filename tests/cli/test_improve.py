"""The command `improve`."""

from pathlib import Path

import pandas as pd
import pytest

QUICK = ("env=ward", "env.trajectories=100", "latent=oracle", "ratio=kernel")


def test_from_a_world_and_from_its_checkpoint(command, result_in):
    text = command("improve", *QUICK, "improve.leaves=2", "out=first").succeeded()
    assert "The improved policy is better than the imitation by 0." in text
    first = result_in("first")
    improved, imitation, _ = first["policies"]
    assert improved["truth"] > imitation["truth"] + 0.3 and first["logs"]["trajectories"] == 100
    assert first["logging"]["differences"][0]["first"] == "improved"

    command(
        "evaluate", "checkpoint=first", "policy=[first/policy.csv,first/tree.json]", "out=back"
    ).succeeded()
    truths = [own["truth"] for own in result_in("back")["policies"]]
    assert truths == pytest.approx([improved["truth"], first["policies"][2]["truth"]])

    command("improve", "--config-dir", "first", "--config-name", "config", "out=again").succeeded()
    assert result_in("again")["policies"][0]["estimate"] == improved["estimate"]

    Path("never.csv").write_text("state,action\n<2,dose\n")
    own = ("improve.forbid=never.csv", "improve.start=wait", "out=first", "overwrite=true")
    command("improve", "checkpoint=first", *own).succeeded()
    table = pd.read_csv("first/policy.csv").query("action == 'dose'")
    assert table.probability.tolist()[:4] == [0, 0, 1, 1] and not Path("first/tree.json").exists()


def test_mistakes_leave_the_users_files_alone(command):
    assert "checkpoint=FOLDER/model.ckpt, env.path=FILE" in command("improve").refusal()
    assert "checkpoint fixes" in command("improve", "checkpoint=x", "latent=none").refusal()
    assert "improve.caution must" in command("improve", *QUICK, "improve.caution=much").refusal()
    assert "no file never.csv" in command("improve", *QUICK, "improve.forbid=never.csv", "out=x").refusal()
    Path("policy.csv").write_text("mine")
    assert "already exists" in command("improve", *QUICK, "out=.").refusal()
    assert [path.name for path in Path().iterdir()] == ["policy.csv"]
