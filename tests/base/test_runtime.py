"""A caller's modes of torch change nothing, and are left as they were."""

import pytest
import torch

import torchope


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
