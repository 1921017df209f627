"""`Model.improve`. In the clinic's logs action 1 earns 1 more everywhere, and seems to earn less."""

import json

import numpy as np
import pandas as pd
import pytest

import torchope
from torchope import TorchopeError
from torchope.base.settings import LINKS
from torchope.model.improving.halves import Halves, judged_rows
from torchope.policies.learned.storage import read_learned


def chances(table):
    return table.pivot(index="state", columns="action", values="probability")


@pytest.fixture(scope="module")
def frame(clinic):
    return clinic.frame(trajectories=400, ending=0.1)


@pytest.fixture(scope="module")
def shown(clinic, frame):
    return clinic.shown(frame)


def test_it_learns_what_the_confounding_hides(clinic, frame, inside):
    model = clinic.fit(frame, kind="discrete", levels=2, **dict.fromkeys(LINKS[:-1], False))
    found = model.improve()
    assert found.gain_shown and chances(found.policy)[1].tolist() == [1, 1, 1]
    assert found.result.interval[0] < 0 < found.result.interval[1]
    assert [own.name for own in found.result.policies] == ["improved", "imitation"]
    assert np.allclose(chances(found.imitation), pd.crosstab(frame.state, frame.action, normalize="index"))
    document = found.result.to_dict()
    parts = [own["gain"] for own in document["improvement"]["departures"]]
    assert len(parts) == 3 and sum(parts) == pytest.approx(document["differences"][0]["estimate"], abs=0.05)
    assert chances(clinic.fit(frame, latent="none").improve().policy)[1].mean() < 0.5
    # A half holds the very beliefs that the whole has for its rows.
    judged, _ = judged_rows(inside.fitted(model))
    half = Halves.of(inside.fitted(model), inside.runtime(model)).judging
    assert np.allclose(half.posterior.full, inside.fitted(model).posterior.full[judged], atol=1e-5)


def test_the_judged_half_has_no_say_in_the_policy_and_the_other_none_in_its_value(
    clinic, frame, shown, inside
):
    judged, _ = judged_rows(inside.fitted(shown))
    usual = shown.improve()
    reversed_there = clinic.shown(frame.assign(reward=frame.reward - 3 * frame.action * judged)).improve()
    assert reversed_there.policy.equals(usual.policy) and not reversed_there.gain_shown
    assert repr(reversed_there).startswith("No gain over the imitation can be shown.")
    flattered = clinic.shown(frame.assign(reward=frame.reward + 3 * frame.action * ~judged)).improve()
    assert flattered.result.estimate == pytest.approx(usual.result.estimate)
    alone = clinic.shown(frame[judged]).evaluate(usual.policy)
    assert (alone.estimate, *alone.interval) == pytest.approx((usual.result.estimate, *usual.result.interval))


def test_luck_is_not_taken_for_a_gain(clinic, inside):
    """Judged on the logs that chose it, the same policy does seem better."""
    frame = clinic.frame(trajectories=400, states=30)
    model = clinic.shown(frame.assign(reward=frame.reward - frame.action))
    found = model.improve(caution=0)
    assert not found.gain_shown and not found.policy.equals(found.imitation)
    judged, _ = judged_rows(inside.fitted(model))
    same = clinic.shown(frame.assign(reward=frame.reward - frame.action)[~judged])
    assert same.compare([found.policy, found.imitation]).differences[0].interval[0] > 0


def test_it_keeps_to_the_imitation_where_the_logs_are_thin(clinic, frame):
    rare = frame.assign(state=frame.state.mask(frame.index % 300 == 0, 3)).drop(columns="next_state")
    model = clinic.shown(rare)
    found = model.improve()
    assert chances(found.policy).loc[3].equals(chances(found.imitation).loc[3])
    assert chances(found.policy)[1].tolist()[:3] == [1, 1, 1]
    assert chances(model.improve(caution=0).policy).loc[3].max() == 1
    timid = model.improve(caution=1e6)
    assert timid.policy.equals(timid.imitation) and not timid.gain_shown


def test_forbidden_actions_and_a_start_of_ones_own(shown):
    forbid = {"state": [0], "action": [1]}
    found = shown.improve(forbid=forbid, leaves=2)
    assert chances(found.policy)[1].tolist() == [0, 1, 1]
    assert found.tree(pd.DataFrame({"state": [0, 1, 2]}))[1].tolist() == [0, 1, 1]
    kept = shown.improve(start=[[0.9, 0.1]] * 3, caution=1e6, forbid=forbid)
    assert chances(kept.policy)[1].tolist() == [0, 0.1, 0.1] and kept.result.policies[-1].name == "start"


@pytest.mark.parametrize("objective", ["episode", "discounted"])
def test_the_other_objectives(shown, objective):
    found = shown.improve(objective=objective)
    assert found.gain_shown and found.result.interval[0] < 0 < found.result.interval[1]


def test_logged_propensities_and_weights_are_heeded(clinic, frame):
    """Action 1 costs 3 more in the odd trajectories, which stand for few."""
    odd = frame.trajectory % 2
    logs = frame.drop(columns=["proxy_a", "proxy_b"]).assign(
        reward=frame.reward - 3 * frame.action * odd,
        chance=np.where(frame.action == frame.u, 0.8, 0.2),
        stands=np.where(odd, 1, 50),
    )
    found = {}
    for name, columns in {"weighed": {"weight": "stands"}, "plain": {}}.items():
        read = torchope.Logs.read(logs, columns={"propensity": "chance", **columns})
        found[name] = torchope.fit(read, ratio="kernel").improve()
    assert found["weighed"].gain_shown and chances(found["weighed"].policy)[1].tolist() == [1, 1, 1]
    assert chances(found["plain"].policy)[1].mean() < 0.5
    counts = pd.crosstab(logs.state, logs.action, logs.stands, aggfunc="sum", normalize="index")
    assert np.allclose(chances(found["weighed"].imitation), counts)


def saving_logs(clinic, measured=False):
    """Action 0 earns 1 at once. Action 1 earns 3 a step later, and so is wasted on the last step."""
    frame = clinic.frame(trajectories=400, horizon=6).drop(columns=["next_state", "terminal"])
    saved = frame.action.groupby(frame.trajectory).shift(fill_value=0)
    frame = frame.assign(state=saved, reward=frame.reward + 1 - 2 * frame.action + 3 * saved)
    return frame.assign(state=frame.state + 0.01 * np.sin(frame.index)) if measured else frame


def test_over_a_horizon_the_policy_reads_the_step(clinic, tmp_path):
    model = clinic.shown(saving_logs(clinic), objective="horizon", horizon=3)
    found = model.improve(leaves=2)
    saves = found.policy.query("action == 1 and (step > 0 or state == 0)")
    assert saves.probability.tolist() == (saves.step < 2).tolist()
    assert found.gain_shown and found.result.interval[0] < 4 < found.result.interval[1]
    assert repr(found.tree) == "Where step <= 1: 1\nWhere step > 1: 0"
    document = found.result.to_dict()
    parts = sum(own["gain"] for own in document["improvement"]["departures"])
    assert parts == pytest.approx(document["differences"][0]["estimate"], rel=0.05)
    model.improve(horizon=60).save(tmp_path)
    assert model.evaluate(tmp_path / "policy.csv", horizon=60).estimate == pytest.approx(
        3 * 59 + 1 - 60, rel=0.05
    )


def test_so_does_a_network(clinic):
    found = clinic.shown(saving_logs(clinic, measured=True)).improve(objective="horizon", horizon=3)
    assert found.policy(pd.DataFrame({"state": 0.0, "step": [0, 1, 2]}))[1].round().tolist() == [1, 1, 0]


def test_outcomes_that_depend_on_the_step(clinic):
    """Action 1 earns 1, but loses 2 on the second of three steps."""
    frame = clinic.frame(trajectories=1200, horizon=3, states=2)
    reward = (
        frame.reward
        - 3 * frame.action * (frame.step == 1)
        - frame.action * (frame.step == 0) * frame.state * 2
    )
    model = clinic.shown(frame.assign(reward=reward, terminal=frame.step == 2))
    timed = model.improve(objective="horizon", horizon=3)
    assert timed.result.policies[0].notes[0].code == "step"
    assert timed.policy.query("action == 1 and step > 0").probability.tolist() == [0, 0, 1, 1]
    steady = model.improve(objective="episode")
    assert "step" not in steady.policy and steady.gain_shown
    assert timed.result.estimate > steady.result.estimate + 0.5


def test_one_long_trajectory_is_cut_in_time(clinic):
    found = clinic.shown(clinic.frame(trajectories=1, horizon=600, states=2)).improve()
    assert found.gain_shown and "first half of each trajectory (300 rows)" in " ".join(repr(found).split())


def test_a_network_and_a_tree_go_back_in_as_they_are(clinic, tmp_path, inside):
    frame = clinic.frame(trajectories=200, states=None).drop(columns="next_state")
    frame["state_ward"] = np.where(frame.trajectory % 2, "east", "west")
    helps = (frame.state > 0) & (frame.state_ward == "east")
    model = clinic.shown(
        frame.assign(reward=frame.reward - 2 * frame.action * ~helps), objective="discounted", gamma=0.9
    )
    found = model.improve(leaves=4, forbid={"state": [">0.7 <=0.8"], "action": [1]})
    found.save(tmp_path)
    states = pd.DataFrame({"state": [0.4, -0.5, 0.4, 0.75], "state_ward": ["east", "east", "west", "east"]})
    for name, policy in (("policy.json", found.policy), ("tree.json", found.tree)):
        assert policy(states)[1].round().tolist() == [1, 0, 0, 0] and policy(states)[1][3] == 0
        assert np.allclose(read_learned(tmp_path / name)(states), policy(states))
        stored, own = inside.targets(model, [tmp_path / name, policy])
        assert np.allclose(stored.probabilities, own.probabilities)
    assert found.gain_shown and "What changes" in (tmp_path / "report.html").read_text()
    assert torchope.Comparison.read(tmp_path).policies[2].name == "tree"
    stored = json.loads((tmp_path / "policy.json").read_text())
    for change, message in (({"layers": 3}, "damaged"), ({"torchope_policy": 9}, "Upgrade")):
        (tmp_path / "policy.json").write_text(json.dumps(stored | change))
        with pytest.raises(TorchopeError, match=message):
            model.evaluate(tmp_path / "policy.json")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"caution": -1}, "improve.caution must be"),
        ({"caution": float("nan")}, "improve.caution must be"),
        ({"leaves": 0}, "improve.leaves must be"),
        ({"forbid": {"action": [0, 1]}}, "Every action is forbidden where state = 0"),
        ({"forbid": {"state": [7], "action": [1]}}, "one of the values of state"),
        ({"forbid": {"state": [0], "action": [5]}}, r"one of the values of action \(0, 1\)"),
        ({"forbid": {"stat": [0], "action": [1]}}, "has the columns stat, action"),
        ({"forbid": len}, "takes a table"),
        ({"start": np.full((3, 2, 2), [[0.2, 0.8], [0.5, 0.5]])}, "depends on the confounder"),
        ({"levels": 2}, "no setting 'levels'"),
    ],
)
def test_mistakes_are_named(shown, options, message):
    with pytest.raises(TorchopeError, match=message):
        shown.improve(**options)


def test_logs_that_cannot_be_halved_or_show_no_choice_are_refused(clinic, frame):
    with pytest.raises(TorchopeError, match="half of the logs"):
        clinic.shown(clinic.frame(trajectories=4, horizon=4)).improve()
    with pytest.raises(TorchopeError, match="one action alone"):
        clinic.shown(frame.assign(action=1)).improve()
