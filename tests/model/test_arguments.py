"""Paths, trainers and mistaken calls."""

import pytest

import torchope


def test_a_tilde_is_the_home_folder(table, comparison, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    model = torchope.fit(table, latent="none", ratio="kernel", folder="~/run")
    model.save("~/run/model.ckpt")
    comparison.save("~/run")
    assert torchope.load("~/run").evaluate([0, 1]) == model.evaluate([0, 1])
    assert torchope.Comparison.read("~/run") == comparison
    assert [path.name for path in tmp_path.iterdir()] == ["home"]


def test_one_of_a_clusters_independent_tasks_still_saves(model, comparison, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_PROCID", "3")
    model.save(tmp_path / "model.ckpt")
    comparison.save(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"model.ckpt", "report.html", "result.json"}


@pytest.mark.parametrize(
    ("trainer", "words"),
    [
        ({"devices": 0}, "trainer.devices must be"),
        ({"strategy": "fsdp"}, "Choose one of: auto"),
        ({"accelerator": "mps"}, "Choose one of: cpu"),
        ({"max_epochs": 3}, "no setting 'max_epochs'"),
        (object(), "must be a dictionary"),
    ],
)
def test_a_bad_trainer_is_refused_even_if_nothing_is_trained(table, trainer, words):
    with pytest.raises(torchope.TorchopeError, match=words):
        torchope.fit(table, latent="none", trainer=trainer)


def test_logs_point_to_their_reader():
    with pytest.raises(torchope.TorchopeError, match=r"Logs\.read"):
        torchope.Logs("ward.csv")
