"""The world with a dose in milligrams."""

import numpy as np
import pytest
import torch

from torchope.worlds import dose, make


@pytest.fixture(autouse=True)
def few_patients(monkeypatch):
    monkeypatch.setattr(dose, "PATIENTS", 500)


@pytest.mark.parametrize("settings", [{"shape": "humped"}, {"shape": "withheld", "drugs": 2, "alpha": 0.5}])
def test_flares_draw_doses_and_the_logging_value_is_what_the_logs_earn(settings, inside):
    world = make("dose", labeled=1, trajectories=300, **settings)
    rows = inside.rows(world.simulate(0))
    flare = rows.confounder == 1
    assert (rows.dose[flare].mean(0) > rows.dose[~flare].mean(0) + 15).all()
    assert world.logging_value() == pytest.approx(rows.reward[rows.steps() > 10].mean(), abs=0.06)


def test_a_users_policy_has_a_true_value_whether_sure_or_random(tmp_path):
    world = make("dose", trajectories=5, confounding=1.5)
    logs, (path,) = world.simulate(0), world.write_policies(tmp_path)
    own = world.target("generous", logs)
    assert world.target(f"{path}:generous", logs).truth == own.truth
    sure, spread = (
        world.target(policy, logs)
        for policy in (
            lambda states: 0 * states[:, 0] + 50,
            lambda states: torch.distributions.Uniform(0.0, 100.0),
        )
    )
    # Relief levels off and harm grows faster, so spreading the same mean dose earns less.
    assert spread.truth < sure.truth - 0.1 and np.isfinite(own.truth_error)
