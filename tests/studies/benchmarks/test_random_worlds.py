"""The random worlds, and the names of the suites that they replace."""

import json
from dataclasses import asdict, replace

import numpy as np
import pytest

from torchope import TorchopeError
from torchope.cli import main
from torchope.logs.storage import to_frame
from torchope.studies import benchmarks, store
from torchope.studies.benchmarks import random_worlds, retired
from torchope.studies.benchmarks.random_worlds import world as module
from torchope.studies.benchmarks.random_worlds.world import RandomWorld

EVERY = [RandomWorld.draw(seed) for seed in range(200)]


def test_every_trait_varies_and_every_kind_has_worlds_with_it_and_without():
    traits = [asdict(world.traits) for world in EVERY]
    assert all(len({one[name] for one in traits}) > 1 for name in traits[0])
    for has in random_worlds.KINDS.values():
        assert 10 < sum(bool(has(world.traits)) for world in EVERY) < 190


def test_the_logs_hide_the_confounder_but_for_the_labelled_share():
    for world in EVERY[:20]:
        table = to_frame(world.logs(0))
        shown = table["confounder"].notna().mean() if "confounder" in table else 0
        assert shown == pytest.approx(world.traits.labelled, abs=0.04)


@pytest.mark.parametrize("reward", ["normal", "event"])
def test_staff_who_toss_a_coin_earn_the_true_value_of_tossing_one(reward, monkeypatch):
    monkeypatch.setattr(module, "POPULATION", 20_000)
    world = next(world for world in EVERY if world.traits.visits == 5 and world.traits.lasts)
    calm = {"sway": 0, "proxy_sways": 0, "habit": 0, "drop_out": 0, "actions": 2}
    world = replace(
        world, seen=0 * world.seen, traits=replace(world.traits, people=10_000, reward=reward, **calm)
    )
    returns = to_frame(world.logs(0)).groupby("trajectory")["reward"].sum()
    fair, firm = (
        world.value(lambda states, at=at: np.tile([1 - at, at], (len(states), 1))) for at in (0.5, 1)
    )
    assert abs(fair - returns.mean()) < 4 * returns.sem() < abs(firm - returns.mean())


def test_every_retired_name_leads_to_a_suite_and_to_cases_that_exist():
    for suite in retired.SUITES:
        for asked in ([], *([case] for case in retired.CASES.get(suite, ()))):
            name, cases = retired.successor(suite, asked)
            assert set(cases) <= set(benchmarks.CASES[name]) and (cases or not asked)


def test_a_retired_command_still_measures_and_keeps_its_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(store, "cores", lambda: 1)
    monkeypatch.setattr(module, "POPULATION", 20_000)
    monkeypatch.setattr(RandomWorld, "draw", lambda _: EVERY[0])
    words = ["suite=[departures,labels]", "cases=clean", "kernel=true", "seeds=1", f"out={tmp_path}"]
    assert main(["benchmark", *words]) == 0
    assert "suite=random cases=[table]" in capsys.readouterr().out
    covered, silent, wide, *_ = json.loads((tmp_path / "departures.json").read_bytes())["figures"]
    assert (covered["measured"], silent["value"], wide["value"]) == ("3 of 3", 0, 0)
    assert [path.name for path in (tmp_path / "runs").rglob("*.json")] == ["kernel-2000.json"]
    assert not (tmp_path / "labels.json").exists()


@pytest.mark.parametrize(
    ("suite", "message"), [("labels", "Choose from: at-random"), ("speed", "are for the suites departures")]
)
def test_a_case_of_another_suite_is_refused(suite, message, tmp_path):
    with pytest.raises(TorchopeError, match=message):
        benchmarks.run([suite], tmp_path, cases=["lasts"])


def test_kernel_is_true_or_false(capsys):
    assert main(["benchmark", "suite=labels", "cases=none-such", "kernel=maybe"]) != 0
    assert "kernel must be true or false" in capsys.readouterr().err
