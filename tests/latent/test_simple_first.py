"""Lines come first, and bumps or a network only as the logs ask."""

import logging

import numpy as np
import pandas as pd
import pytest

import torchope
from torchope.features import state_features, transitions_of
from torchope.training import progress
from torchope.worlds import make

SUMMED = {"objective": "horizon", "horizon": 5, "ratio": "kernel"}


def one_step(reward, rows=2_000):
    random = np.random.default_rng(0)
    state, action = random.normal(size=(rows, 2)), random.integers(2, size=rows)
    table = pd.DataFrame({"state_1": state[:, 0], "state_2": state[:, 1], "action": action})
    table["reward"] = reward(state) + action + 0.3 * random.normal(size=rows)
    return state_features(
        transitions_of(torchope.Logs.read(table.assign(trajectory=range(rows), terminal=1)))
    )


def test_bumps_join_only_where_lines_fail():
    assert one_step(lambda state: state.sum(1)).width == 3
    assert one_step(lambda state: np.sin(2 * state).prod(1)).width > 20


def fitted(seed=0, settings=(), **keys):
    world = make("panel", trajectories=300, horizon=8, **keys)
    logs = world.simulate(seed)
    model = torchope.fit(logs, **SUMMED | dict(settings))
    found = model.compare([world.over_horizon(name, logs, 5) for name in world.default_policies])
    for result in found.policies:
        assert abs(result.estimate - result.truth) < 0.75 * np.ptp(result.interval) < 1
    return found.to_dict()


def test_a_weak_graded_confounder_takes_one_training_under_one_bar(capsys):
    found = fitted(settings={"progress": True})
    assert found["confounder"]["kind"] == "continuous" and not found["policies"][1]["warnings"]
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1 and "levels" not in shown
    assert abs(found["policies"][1]["estimates"]["unadjusted"]["value"] - found["policies"][1]["truth"]) > 0.6


def test_a_skewed_confounder_is_not_taken_for_links_of_the_proxies():
    found = fitted(skewed=True)
    assert not {"proxies_share_errors", "proxies_sway"} & set((found["confounder"] or {"links": ()})["links"])


def test_the_latent_model_takes_the_roles():
    found = fitted(
        settings={"outcome_proxies": ["proxy_1"], "action_proxies": ["proxy_2"]},
        proxy_pays=0.5,
        proxy_sways=0.5,
    )
    assert (
        found["confounder"]["views"] == ["proxy_2", "proxy_3"]
        and "proxies_sway" in found["confounder"]["links"]
    )


@pytest.mark.parametrize(("patience", "said"), [(0.0, 1), (1e6, 0)])
def test_a_long_fit_says_once_how_to_follow_it(clinic, monkeypatch, caplog, patience, said):
    monkeypatch.setattr(progress, "PATIENCE", patience)
    with caplog.at_level(logging.WARNING, "torchope"):
        clinic.fit(clinic.frame(), levels=2)
    assert caplog.text.count("progress=True") == said
