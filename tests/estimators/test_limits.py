"""No figure lies outside what the rewards allow, and none depends on their unit."""

import numpy as np
import pandas as pd
import pytest

import torchope

OBJECTIVES = {
    "average": {},
    "discounted": {"gamma": 0.75},
    "horizon": {"horizon": 4},
    "episode": {},
}


def figures(document):
    """Every estimate, interval and bound in a part of a result."""
    found = [document["estimate"], *document["interval"], *(document.get("bounds") or {}).get("interval", ())]
    return np.array(found, float)


@pytest.mark.parametrize("states", [3, None])
@pytest.mark.parametrize(("objective", "steps"), [("average", 1), ("discounted", 4), ("horizon", 4)])
def test_the_widest_bounds_are_the_least_and_greatest_sums(clinic, states, objective, steps):
    frame = clinic.frame(states=states)
    least, most = steps * frame.reward.min(), steps * frame.reward.max()
    settings = {"objective": objective, "strength": 1e6, **OBJECTIVES[objective]}
    document = clinic.shown(frame).compare([clinic.policy], **settings).to_dict()
    value, gain = figures(document["policies"][0]), figures(document["logging"]["differences"][0])
    assert least - 1e-9 <= value.min() < least / 2 and most / 2 < value.max() <= most + 1e-9
    assert np.abs(gain).max() <= most - least + 1e-9


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_an_event_that_ends_the_episode_has_a_risk_within_0_and_1(clinic, objective):
    frame = clinic.frame(200, ending=0.2)
    event = frame.terminal & (frame.reward > -1)
    model = clinic.shown(frame.assign(reward=1.0 * event), objective=objective, **OBJECTIVES[objective])
    found = figures(model.evaluate(clinic.policy, strength=1e6).to_dict())
    assert 0 <= found.min() < 0.05 and found[2] < found.max() <= 1


def panel(ageing, visits=4, people=600, seed=0):
    """A wage with no lasting effects: acting adds 0.2 to 1.5, give or take a skill that forgets its start."""
    random = np.random.default_rng(seed)
    skill, age, rows = random.normal(size=people), random.uniform(20, 30, people), []
    for step in range(visits):
        action = random.integers(2, size=people)
        wage = 1.5 + 0.2 * action + 0.2 * skill + 0.3 * random.normal(size=people)
        columns = {"trajectory": np.arange(people), "step": step, "action": action, "reward": wage}
        rows.append(pd.DataFrame(columns | {"state_skill": skill, "state_age": age}))
        skill = 0.6 * skill + 0.8 * random.normal(size=people)
        age = age + 1 if ageing else random.uniform(20, 30, people)
    return pd.concat(rows)


@pytest.mark.parametrize(("ageing", "seed"), [(True, 0), (True, 1), (True, 2), (False, 0)])
def test_a_short_panel_whose_age_only_rises(ageing, seed, codes):
    model = torchope.fit(panel(ageing, seed=seed), latent="none", ratio="kernel")
    result = model.evaluate(lambda states: np.ones(len(states), int))
    assert result.estimate == pytest.approx(1.7, abs=0.15) and result.interval[0] < 1.7 < result.interval[1]
    assert "horizon" in codes(result) if ageing else not result.warnings
    covered = model.evaluate(lambda states: np.ones(len(states), int), objective="horizon", horizon=4)
    assert covered.estimate == pytest.approx(4 * 1.7, abs=0.25) and not covered.warnings


def in_units(frame, unit, policy, fit, **settings):
    model = fit(frame.assign(reward=unit * frame.reward), **settings)
    document = model.compare([policy], strength=2).to_dict()
    entry, logging = document["policies"][0], document["logging"]
    found = np.concatenate([figures(part) for part in (entry, logging, *logging["differences"])])
    others = [other["value"] for other in entry["estimates"].values()]
    failed = [check["name"] for check in entry["checks"] if not check["passed"]]
    return model, np.append(found, others) / unit, [warning["code"] for warning in entry["warnings"]] + failed


@pytest.mark.parametrize(
    ("states", "settings", "units"),
    [
        (3, {}, (1e-7, 1e9)),
        (3, {"objective": "episode"}, (1e-7, 1e9)),
        (3, {"objective": "horizon", "horizon": 3}, (100,)),
        (3, {}, (100,)),
        (None, {"values": "kernel"}, (1e-7,)),
    ],
)
def test_nothing_depends_on_the_rewards_unit(clinic, states, settings, units):
    frame = clinic.frame(60, states=states, ending=0.1)
    frame = frame.assign(reward=1.0 * (frame.reward > 0.5)) if units == (100,) else frame
    model, usual, doubts = in_units(frame, 1, clinic.policy, clinic.shown, **settings)
    better = model.improve().result.policies[0].estimate
    for unit in units:
        model, found, warned = in_units(frame, unit, clinic.policy, clinic.shown, **settings)
        assert found == pytest.approx(usual, rel=1e-4, abs=1e-6) and warned == doubts
        assert model.improve().result.policies[0].estimate / unit == pytest.approx(better, rel=1e-3)


def test_nor_does_the_learned_confounder(clinic):
    usual, *others = (
        in_units(clinic.frame(), unit, clinic.policy, clinic.fit)[1:] for unit in (1, 1e-7, 1e9)
    )
    for found in others:
        assert found[0] == pytest.approx(usual[0], rel=1e-3, abs=1e-4) and found[1] == usual[1]
