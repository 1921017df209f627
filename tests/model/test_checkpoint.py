"""Saving and loading, and the same result from the same seed."""

import os

import pytest
import torch

import torchope


@pytest.fixture
def saved(learned, tmp_path):
    learned.save(tmp_path / "model.ckpt")
    return tmp_path / "model.ckpt"


@pytest.fixture
def given(clinic):
    return clinic.shown(clinic.frame(30, states=None))


@pytest.fixture
def none(clinic):
    return clinic.fit(clinic.frame(30), latent="none")


@pytest.fixture
def oracle(ward):
    logged = ward(trajectories=60, horizon=5)
    return torchope.fit(logged.logs, latent=logged.world.oracle(logged.logs))


@pytest.fixture
def continuous(clinic):
    return clinic.fit(clinic.frame(30), kind="continuous", latent_steps=20)


@pytest.mark.parametrize("kind", ["learned", "measured", "continuous", "given", "none", "oracle"])
def test_a_loaded_model_gives_the_same_document(request, clinic, tmp_path, kind):
    model = request.getfixturevalue(kind)
    model.save(tmp_path / "model.ckpt")
    before, after = (
        own.compare([clinic.policy], ratio="game", ratio_steps=10).to_dict()
        for own in (model, torchope.load(tmp_path))
    )
    assert after == before


def test_a_newer_format_asks_for_an_upgrade(saved):
    torch.save(torch.load(saved, weights_only=True) | {"format": 999}, saved)
    with pytest.raises(torchope.TorchopeError, match=r"format 999.*Upgrade"):
        torchope.load(saved)


@pytest.mark.parametrize("harm", ["emptied", "cut short", "one byte", "no weights", "another program's"])
def test_a_damaged_checkpoint_gets_a_plain_message(saved, harm):
    raw, contents = bytearray(saved.read_bytes()), torch.load(saved, weights_only=True)
    if harm == "one byte":
        raw[raw.index(contents["networks"][0]["weights"]["heads.action.1.weight"].numpy().tobytes())] ^= 1
    saved.write_bytes({"emptied": b"", "cut short": raw[:-100]}.get(harm, raw))
    if harm == "no weights":
        torch.save(contents | {"networks": [{}]}, saved)
    if harm == "another program's":
        torch.save(torch.nn.Linear(1, 1).state_dict(), saved)
    with pytest.raises(torchope.TorchopeError, match="damaged"):
        torchope.load(saved)


def test_a_checkpoint_saved_without_checksums_opens(learned, clinic, tmp_path):
    torch.serialization.set_crc32_options(False)
    try:
        learned.save(tmp_path / "model.ckpt")
    finally:
        torch.serialization.set_crc32_options(True)
    assert torchope.load(tmp_path).evaluate(clinic.policy) == learned.evaluate(clinic.policy)


def test_a_missing_checkpoint_is_named(tmp_path):
    with pytest.raises(torchope.TorchopeError, match=r"no checkpoint .*model\.ckpt"):
        torchope.load(tmp_path)


def test_loading_runs_no_code(saved, tmp_path):
    class Call:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save(torch.load(saved, weights_only=True) | {"world": Call()}, saved)
    with pytest.raises(torchope.TorchopeError, match="damaged"):
        torchope.load(saved)
    assert not (tmp_path / "ran").exists()


def test_nothing_is_written_or_printed_unless_asked(clinic, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    clinic.fit(clinic.frame(30), latent_steps=20).evaluate(clinic.policy, ratio="game", ratio_steps=5)
    assert list(tmp_path.iterdir()) == [] and capfd.readouterr() == ("", "")


def test_the_seed_alone_decides_the_result_and_the_callers_random_state_is_kept(clinic, measured):
    def run(model):
        return model.evaluate(clinic.policy, ratio="game", ratio_steps=10).to_dict()

    frame, expected = clinic.frame(30, states=None), run(measured)
    with torch.random.fork_rng(devices=[]):
        state = torch.manual_seed(123).get_state()
        assert run(clinic.fit(frame, latent_steps=30)) == expected
        assert torch.equal(torch.get_rng_state(), state)
    assert run(clinic.fit(frame, latent_steps=30, seed=1))["estimate"] != expected["estimate"]
