"""Embeddings and pictures as proxies and states, from the reader to a checkpoint."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

import torchope
from torchope import Logs, TorchopeError
from torchope.base.runtime import Runtime, usual_torch
from torchope.base.settings import Settings
from torchope.model.embedding import with_codes
from torchope.studies.benchmarks.embeddings import Design, faint, shapes, steady, truth
from torchope.training.embedding import module

SHORT = partial(faint, columns=48)
MOSTLY = steady(0.8)


@pytest.fixture(autouse=True)
def brief_training(monkeypatch):
    monkeypatch.setattr(module, "STEPS", 20)


def simulated(proxy=SHORT, state=None, trajectories=20):
    return Design(proxy, state, trajectories=trajectories).simulate(0)


def codes_of(arrays, networks=None, **settings):
    with usual_torch():
        return with_codes(Logs.read(arrays), Settings(**settings), Runtime(networks=networks or {}))._codes


def agreement(code, rows):
    """With U, which a design draws first."""
    return abs(np.corrcoef(code.values[:, 0], np.random.default_rng(0).choice([-1, 1], rows))[0, 1])


def test_a_faint_direction_removes_the_bias_and_outlives_a_checkpoint(tmp_path):
    arrays = simulated()
    arrays["proxy"][::7] = np.nan
    model = torchope.fit(arrays, ratio="kernel")
    result = model.evaluate(MOSTLY)
    assert result.interval[0] < truth(0.8) < result.interval[1] < result.interval[0] + 0.3
    assert result.estimates["unadjusted"].value < truth(0.8) - 0.3 and not result.warnings
    assert any(note.code == "embedding" and "48 columns of proxy" in note.message for note in result.notes)
    assert model._data.evidence.proxies.isnan()[:, 0].tolist() == np.isnan(arrays["proxy"][:, 0]).tolist()
    model.save(tmp_path / "model.ckpt")
    again = torchope.load(tmp_path / "model.ckpt").evaluate(MOSTLY)
    assert (again.estimate, again.notes) == (result.estimate, result.notes)

    def reading(states, proxies):
        assert proxies.shape[1] == 48
        return np.where(proxies[["proxy_40"]] > 0, [0.2, 0.8], [0.4, 0.6])

    chance = 0.6 + 0.2 * (arrays["proxy"][:, 40] > 0).mean()
    assert model.evaluate(reading).estimate == pytest.approx(truth(chance), abs=0.15)


def test_an_embedding_of_noise_identifies_nothing():
    result = torchope.fit(simulated(partial(SHORT, signal=0.0)), ratio="kernel").evaluate(MOSTLY)
    assert "identification" in [warning.code for warning in result.warnings]
    assert any("left out" in note.message for note in result.notes)


def test_a_state_is_coded_while_policies_see_its_columns():
    arrays = simulated(None, partial(faint, columns=64, noise=0.05))

    def policy(states):
        assert states.shape[1] == 64
        return MOSTLY(states)

    model = torchope.fit(arrays, ratio="kernel")
    result = model.evaluate(policy)
    assert model._data.states.shape[1] == 1 and not result.warnings
    assert result.interval[0] < truth(0.8) < result.interval[1] < result.interval[0] + 0.3


def test_a_shape_at_a_random_place_needs_the_network(monkeypatch):
    arrays = simulated(partial(shapes, side=10), trajectories=15)
    (lines,) = codes_of(arrays, {"embedding": nn.Identity()})
    monkeypatch.setattr(module, "STEPS", 200)
    (network,) = codes_of(arrays)
    assert "10 × 10" in network.encoder
    assert agreement(network, 1_500) > max(0.8, agreement(lines, 1_500) + 0.1)


def test_one_embedding_is_one_proxy_unless_two_are_asked_for():
    arrays = simulated(partial(faint, columns=64))
    first, second = codes_of(arrays, latent="bridge")
    assert (first.places, second.places) == (list(range(32)), list(range(32, 64)))
    note, other = np.split(arrays.pop("proxy"), 2, 1)
    model = torchope.fit(arrays | {"proxy_note": note, "proxy_scan": other}, outcome_proxies=["proxy_scan"])
    result = model.evaluate(MOSTLY)
    assert [code.name for code in model._logs._codes] == ["proxy_note", "proxy_scan"]
    assert result.estimate == result.estimates["bridge"].value == pytest.approx(truth(0.8), abs=0.2)


def test_the_users_network_is_trained_unless_it_is_frozen():
    arrays, seen = simulated(), []

    class Watched(nn.Linear):
        def forward(self, values):
            seen.append(float(self.weight.detach().sum()))
            return super().forward(values)

    codes_of(arrays, {"embedding": lambda inputs: Watched(inputs, 4)})
    assert len(set(seen)) > 20
    blind = nn.Linear(48, 4).requires_grad_(False)
    blind.weight.copy_(torch.eye(4, 48))
    assert codes_of(arrays, {"embedding": blind})[0].values.shape[1] == 0
    assert agreement(codes_of(arrays, {"embedding": nn.Identity()})[0], 2_000) > 0.85
    with pytest.raises(TorchopeError, match="these logs hold none"):
        codes_of(simulated(None), {"embedding": blind})


def test_few_columns_are_left_alone():
    assert codes_of(simulated(partial(faint, columns=31))) == ()


def test_pixels_are_amounts_but_states_that_recur_are_a_table():
    random, arrays = np.random.default_rng(0), simulated(None, trajectories=3)
    del arrays["next_state"]
    pixels = random.integers(256, size=(300, 8, 8), dtype=np.uint8)
    rows = Logs.read(arrays | {"state": pixels, "proxy": pixels})._rows
    assert not any(column.categories for column in (*rows.state_columns, *rows.proxy_columns))
    assert Logs.read(arrays | {"state": pixels[random.integers(5, size=300)]})._rows.discrete


def test_what_never_changes_gives_no_code():
    arrays = simulated(trajectories=2)
    assert codes_of(arrays | {"proxy": np.zeros((200, 48))})[0].values.shape == (200, 0)
    flat = {"state": np.zeros(200, int), "action": np.zeros(200, int), "reward": np.zeros(200)}
    assert codes_of(flat | {"proxy": arrays["proxy"]})[0].values.shape == (200, 0)
