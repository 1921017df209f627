"""A caller's modes and generators of torch change nothing, and are left as they were."""

import numpy as np
import pytest
import torch

import torchope
from torchope.base.runtime import seeded


@pytest.mark.parametrize(
    "mode",
    [lambda: torch.autocast("cpu"), lambda: torch.device("meta")],
    ids=["autocast", "default device"],
)
def test_a_callers_mode_does_not_reach_fit_load_or_evaluate(mode, clinic, tmp_path):
    frame = clinic.frame(10, states=None)

    def results():
        model = torchope.fit(frame, latent_steps=5, ratio_steps=5)
        model.save(tmp_path / "model.ckpt")
        return model.evaluate(clinic.policy), torchope.load(tmp_path).evaluate(clinic.policy, ratio="kernel")

    def product():
        made = torch.ones(2, 2) @ torch.ones(2, 2)
        return made.dtype, made.device

    plain, usual = results(), product()
    with mode():
        changed = product()
        assert results() == plain
        assert product() == changed != usual


@pytest.fixture
def gpus(monkeypatch):
    """Two generators that stand in for CUDA's, and the names of the functions that reached them."""
    generators, calls = [torch.Generator().manual_seed(seed) for seed in (11, 12)], []

    def offer(name, function):
        monkeypatch.setattr(torch.cuda, name, lambda *given: (calls.append(name), function(*given))[1])

    offer("manual_seed_all", lambda seed: [generator.manual_seed(seed) for generator in generators])
    offer("get_rng_state", lambda gpu: generators[gpu.index].get_state())
    offer("set_rng_state", lambda state, gpu: generators[gpu.index].set_state(state))
    offer("get_rng_state_all", lambda: [generator.get_state() for generator in generators])
    offer("set_rng_state_all", lambda states: list(map(torch.Generator.set_state, generators, states)))
    monkeypatch.setattr(torch.cuda, "default_generators", generators)
    return generators, calls


def states_of(generators):
    return [generator.get_state().tolist() for generator in (torch.default_generator, *generators)]


def test_a_fit_on_the_cpu_does_not_reach_the_gpus_generators(gpus, clinic, tmp_path, monkeypatch):
    generators, calls = gpus
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    before = states_of(generators)
    model = torchope.fit(clinic.frame(10, states=None), latent_steps=2, ratio_steps=2)
    model.save(tmp_path / "model.ckpt")
    torchope.load(tmp_path).evaluate(clinic.policy)
    assert not calls and states_of(generators) == before
    torch.manual_seed(0)
    assert calls == ["manual_seed_all"]


def test_work_on_a_gpu_seeds_that_one_and_puts_it_back(gpus):
    generators, _ = gpus
    before = states_of(generators)
    with seeded(5, torch.device("cuda", 1)):
        assert [generator.initial_seed() for generator in generators] == [11, 5]
    assert states_of(generators) == before


def test_a_policys_draws_on_a_gpu_are_seeded(gpus, model, monkeypatch):
    generators, _ = gpus
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)

    def coin(states):
        return np.asarray(torch.randint(2, (len(states),), generator=generators[1]))

    estimates = []
    for seed in (1, 2):
        generators[1].manual_seed(seed)
        estimates.append(model.evaluate(coin).estimate)
        assert [generator.initial_seed() for generator in generators] == [11, seed]
    assert estimates[0] == estimates[1]
