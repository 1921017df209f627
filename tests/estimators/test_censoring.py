"""Rows that hide their outcome or their next state, against exact values and plain estimators."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import torchope
from torchope import Logs, TorchopeError

FIVE = {"objective": "horizon", "horizon": 5}
LEARNED = {"latent": "neural", "kind": "discrete", "levels": 2, "lasts": False, "latent_steps": 100}
OBJECTIVES = [
    FIVE,
    {"objective": "average"},
    {"objective": "episode"},
    {"objective": "discounted", "gamma": 0.8},
]


def treat(states):
    return np.ones(len(states), int)


@dataclass(frozen=True)
class Cohort:
    """Severity 0 to 2 goes up or down at each visit, and an event ends the trajectory.

    The reward is the event or, if `graded`, the next severity of a survivor. A fair coin U with a `sway`
    draws the treatment, the event and a worsening.
    """

    sway: float = 0.0
    graded: bool = False
    ageing: float = 0.0

    def hazard(self, state, action, u, step):
        return 0.12 + 0.08 * state - 0.04 * action + 0.07 * self.sway * u + self.ageing * step

    def worsening(self, action, u):
        return 0.6 - 0.2 * action + 0.35 * self.sway * u

    def frame(self, people=6000, visits=5, censored=0.0, leaves=0.0, seed=0):
        """The chances of hiding a visit's outcome, and of leaving after it, are expressions in its row."""
        random = np.random.default_rng(seed)
        person, state, rows = np.arange(people), random.integers(3, size=people), []
        for step in range(visits):
            u, draws = random.choice([-1, 1], len(person)), random.random((7, len(person)))
            action = 1 * (draws[0] < 0.4 + 0.1 * state + 0.25 * self.sway * u)
            event = draws[1] < self.hazard(state, action, u, step)
            after = (state + np.where(draws[2] < self.worsening(action, u), 1, -1)).clip(0, 2)
            row = pd.DataFrame(
                {"trajectory": person, "step": step, "state": state, "action": action, "u": 1 * (u > 0)}
                | {"reward": 1.0 * (after * ~event if self.graded else event)}
            )
            if self.sway:
                row["proxy_a"], row["proxy_b"] = 1 * ((u > 0) ^ (draws[3:5] < 0.1))
            hidden = draws[5] < row.eval(str(censored))
            rows.append(row.assign(reward=row.reward.mask(hidden), terminal=event & ~hidden, lost=hidden))
            stays = np.asarray(~event & ~hidden & (draws[6] >= row.eval(str(leaves))))
            person, state = person[stays], after[stays]
        return pd.concat(rows).sort_values(["trajectory", "step"], ignore_index=True)

    def truth(self, objective, horizon=None, gamma=1.0, actions=(1, 1, 1), frozen=np.inf):
        """By the forward recursion. Ageing stops at the step `frozen`."""
        state, action = np.arange(3), np.array(actions)
        mass, earned, steps = np.full(3, 1 / 3), 0.0, 0.0
        for step in range(horizon or 400):
            steps, later = steps + mass.sum(), np.zeros(3)
            for u in (-1, 1):
                hazard, up = self.hazard(state, action, u, min(step, frozen)), self.worsening(action, u)
                np.add.at(later, (state + 1).clip(0, 2), mass / 2 * (1 - hazard) * up)
                np.add.at(later, (state - 1).clip(0, 2), mass / 2 * (1 - hazard) * (1 - up))
            earned += gamma**step * (later @ state if self.graded else mass.sum() - later.sum())
            mass = later
        return earned / steps if objective == "average" else earned


def fit(frame, measurements=None, **settings):
    logs = Logs.read(frame, columns={"censored": "lost"}, measurements=measurements)
    return torchope.fit(logs, **{"latent": "none", "ratio": "kernel"} | settings)


def complete(frame):
    """As if only the rows that end or show their next state counted."""
    frame = frame.assign(next_state=frame.groupby("trajectory").state.shift(-1))
    frame = frame[frame.terminal | frame.next_state.notna()]
    return frame.assign(next_state=frame.next_state.fillna(frame.state).astype(int))


def errors(result, truth):
    """How many standard errors the estimate is off."""
    return abs(result.estimate - truth) / result.to_dict()["standard_error"]


def kaplan_meier(frame):
    return 1 - (1 - frame.groupby("step").reward.mean()).prod()


def g_formula(frame, visits):
    """The risk under treatment, with hazards from all who show an outcome and moves from all who show one."""
    frame = frame.assign(after=frame.groupby("trajectory").state.shift(-1))
    treated = frame[frame.action == 1]
    hazard = treated.groupby("state").reward.mean().to_numpy()
    moves = pd.crosstab(treated.state, treated.after, normalize="index").to_numpy()
    risk = np.zeros(3)
    for _ in range(visits):
        risk = hazard + (1 - hazard) * (moves @ risk)
    return risk[frame.state[frame.step == 0]].mean()


@pytest.mark.parametrize(("censored", "leaves"), [(0, 0), (0, 0.2), (0.2, 0), (0.1, 0.1)])
def test_the_logging_policys_risk_is_kaplan_and_meiers(censored, leaves):
    frame = Cohort().frame(censored=censored, leaves=leaves)
    logging = fit(frame).compare([treat], **FIVE).to_dict()["logging"]
    low, high = logging["interval"]
    assert logging["estimate"] == pytest.approx(kaplan_meier(frame), abs=(high - low) / 3)
    assert logging["mean_reward"] == pytest.approx(frame.reward.mean())
    assert high - low < 0.04 < kaplan_meier(complete(frame)) - kaplan_meier(frame)


@pytest.mark.parametrize(("way", "measurements"), [("censored", None), ("leaves", None), ("leaves", "state")])
def test_when_the_sicker_leave_the_risk_is_the_g_formulas(way, measurements):
    frame, truth = Cohort().frame(**{way: "0.02 + 0.2 * state"}), Cohort().truth(**FIVE)
    result = fit(frame, measurements).evaluate(treat, **FIVE)
    assert errors(result, g_formula(frame, 5)) < 0.5 and errors(result, truth) < 3
    assert not result.warnings and [note.code for note in result.notes] == ["censoring"]
    assert errors(fit(complete(frame)).evaluate(treat, **FIVE), truth) > 6


@pytest.mark.parametrize("measurements", [None, "state"])
def test_every_objective_when_leaving_follows_the_reward(measurements):
    """Those who worsen leave, so the moves that are seen are too good."""
    world = Cohort(graded=True)
    frame = world.frame(censored=0.1, leaves="0.05 + 0.3 * reward")
    model = fit(frame, measurements)
    for settings in OBJECTIVES:
        result = model.evaluate(treat, **settings)
        assert errors(result, world.truth(**settings)) < 3 and not result.warnings, settings
    moves = frame.assign(after=frame.groupby("trajectory").state.shift(-1))[~frame.terminal]
    assert moves.after.mean() < moves.reward.mean() - 0.25


def test_the_game_learns_the_ratio_from_those_who_stay():
    world = Cohort(graded=True)
    model = fit(world.frame(2000, leaves="0.02 + 0.2 * state"))
    result = model.evaluate(treat, ratio="game")
    assert errors(result, world.truth("average")) < 3 and not result.warnings


@pytest.mark.parametrize("graded", [False, True])
@pytest.mark.parametrize("way", ["censored", "leaves"])
def test_a_learned_confounder_when_leaving_follows_its_proxy(way, graded):
    world = Cohort(sway=1, graded=graded)
    frame, truth = world.frame(**{way: "0.03 + 0.4 * proxy_a"}), world.truth(**FIVE)
    model = fit(frame, **LEARNED)
    result = model.evaluate(treat, **FIVE)
    assert errors(result, truth) < 3 and not result.warnings
    hidden = fit(frame.drop(columns=["proxy_a", "proxy_b"])).evaluate(treat, **FIVE)
    assert errors(hidden, truth) > 3


@pytest.mark.parametrize("shown_by", ["posterior", "labels"])
def test_leaving_that_follows_a_confounder_which_the_logs_show(shown_by):
    """Weights that read the reward and not U would tilt the moves within each level."""
    world = Cohort(sway=1, graded=True)
    frame = world.frame(20_000, leaves="0.03 + 0.7 * u").drop(columns=["proxy_a", "proxy_b"])
    if shown_by == "posterior":
        model = fit(frame.assign(posterior_0=1 - frame.u, posterior_1=frame.u), latent="given")
    else:
        model = fit(frame.assign(confounder=frame.u), **LEARNED)
    result = model.evaluate(treat, **FIVE)
    assert errors(result, world.truth(**FIVE)) < 2.5 and not result.warnings


def test_logged_propensities_when_leaving_follows_the_reward():
    world = Cohort(sway=1, graded=True)
    frame = world.frame(censored=0.1, leaves="0.05 + 0.3 * reward").drop(columns=["proxy_a", "proxy_b"])
    treated = 0.4 + 0.1 * frame.state + 0.25 * (2 * frame.u - 1)
    frame = frame.assign(chance=treated.where(frame.action == 1, 1 - treated))
    model = torchope.fit(Logs.read(frame, columns={"propensity": "chance", "censored": "lost"}))
    result = model.evaluate(treat, **FIVE)
    assert errors(result, world.truth(**FIVE)) < 3 < errors(result, result.estimates["unadjusted"].value)
    assert not result.warnings


def test_proxies_left_blank_on_censored_rows_raise_no_warning():
    world = Cohort(sway=1, graded=True)
    frame = world.frame(3000, censored=0.15)
    blank = {name: frame[name].mask(frame.lost) for name in ("proxy_a", "proxy_b")}
    result = fit(frame.assign(**blank), **LEARNED).evaluate(treat, **FIVE)
    assert errors(result, world.truth(**FIVE)) < 3 and not result.warnings


def test_a_dose_that_drives_people_away():
    """Each unit earns 0.1, on top of the event of a cohort whose own treatment goes on as it was logged."""
    random, whole = np.random.default_rng(1), Cohort().frame(20_000)
    dose = random.uniform(0, 10, len(whole))
    frame = whole.assign(action=dose, reward=whole.reward + 0.1 * dose)
    frame = frame.assign(lost=random.random(len(frame)) < 0.04 * dose).query("trajectory < 3000")
    frame = frame[frame.groupby("trajectory").lost.cumsum() == frame.lost]
    frame = frame.assign(reward=frame.reward.mask(frame.lost), terminal=frame.terminal & ~frame.lost)
    result = fit(frame).evaluate(lambda states: np.full(len(states), 6.0), **FIVE)
    truth = (whole.reward.sum() + 0.6 * len(whole)) / 20_000
    assert errors(result, truth) < 3 and not result.warnings
    assert errors(result, (frame.reward.sum() + (0.6 - 0.1 * frame.action).sum()) / 3000) > 10


@pytest.mark.parametrize("measurements", [None, "state"])
def test_a_hazard_that_grows_with_the_step(measurements, codes):
    """The last visit shows no move. Past it, the last two visits stand for all."""
    world = Cohort(ageing=0.05)
    model = fit(world.frame(3000, leaves=0.1), measurements)
    for horizon in (1, 3, 5):
        result = model.evaluate(treat, objective="horizon", horizon=horizon)
        assert errors(result, world.truth("horizon", horizon)) < 3 and not result.warnings
        assert [note.code for note in result.notes] == ["step", "censoring"]
    assert errors(result, Cohort(ageing=0.05).truth(**FIVE, frozen=1)) > 5
    beyond = [{"objective": "horizon", "horizon": 8}, *OBJECTIVES[1::2]]
    for settings, code in zip(beyond, ["horizon", "step", "step"], strict=True):
        result = model.evaluate(treat, **settings)
        least, most = (world.truth(**settings, frozen=step) for step in (3, 4))
        assert codes(result) == {code} and result.interval[0] < most and least < result.interval[1], settings


@pytest.mark.parametrize("states", [3, None])
def test_a_lasting_confounder_in_a_short_panel_with_no_next_states(clinic, states):
    frame = clinic.frame(500, 4, states, sticky=0.8).drop(columns=["next_state", "terminal"])
    model = clinic.fit(frame, kind="discrete", levels=2, lasts=True)
    result = model.evaluate(clinic.policy, objective="horizon", horizon=4)
    assert errors(result, 4 * clinic.truth) < 3 and not result.warnings
    assert errors(result, result.estimates["unadjusted"].value) > 6


def test_an_event_that_is_the_only_ending_comes_in_the_end_and_a_note_says_so():
    result = fit(Cohort().frame(1000)).evaluate(treat, objective="episode")
    assert result.estimate == pytest.approx(1, abs=1e-3) and not result.warnings
    (note,) = result.notes
    assert note.code == "horizon" and "objective=horizon horizon=5" in note.message


@pytest.mark.parametrize("states", [3, None])
def test_a_reward_that_follows_from_the_move_on_rows_that_show_no_move(clinic, states):
    frame = clinic.frame(1000, 3, states).drop(columns="terminal")
    frame = frame.assign(reward=frame.next_state + frame.action)
    three = {"objective": "horizon", "horizon": 3}
    shown = clinic.shown(frame).evaluate(clinic.policy, **three)
    hidden = frame.drop(columns="next_state").assign(confounder=frame.u.where(frame.trajectory % 4 == 0))
    result = fit(hidden.assign(lost=0), **LEARNED).evaluate(clinic.policy, **three)
    assert errors(result, shown.estimate) < 1.5 and not result.warnings
    assert states or result.estimates["unadjusted"].value < result.interval[0]


def test_a_panel_answers_for_as_many_visits_as_it_has(clinic, codes):
    model = clinic.shown(clinic.frame(200, 20).drop(columns=["next_state", "terminal"]))
    result = model.evaluate(clinic.policy, objective="horizon", horizon=20)
    assert errors(result, 20 * clinic.truth) < 3 and not result.warnings and not result.notes
    assert codes(model.evaluate(clinic.policy, objective="horizon", horizon=21)) == {"horizon"}


@pytest.mark.parametrize("measurements", [None, "state"])
def test_one_row_each_answers_for_one_step_and_no_more(measurements):
    frame = Cohort().frame(visits=1, censored="0.2 * state").drop(columns="terminal")
    model = fit(frame, measurements, objective="horizon", horizon=1)
    result = model.evaluate(treat)
    risk = frame.state.map(frame[frame.action == 1].groupby("state").reward.mean()).mean()
    assert errors(result, risk) < 0.3 and not result.warnings
    with pytest.raises(TorchopeError, match="objective=horizon horizon=1"):
        model.evaluate(treat, horizon=2)


@pytest.mark.parametrize("measurements", [None, "state"])
@pytest.mark.parametrize("way", ["censored", "leaves"])
def test_a_state_after_which_all_are_lost_is_warned_of(way, measurements, codes):
    model = fit(Cohort(graded=True).frame(2000, **{way: "1.0 * (state == 2)"}), measurements)
    for settings in OBJECTIVES:
        assert "overlap" in codes(model.evaluate(treat, **settings)), settings


def test_losing_only_the_untreated_casts_no_doubt_on_treating():
    world = Cohort(graded=True)
    result = fit(world.frame(censored="1.0 * (state == 2) * (1 - action)")).evaluate(treat)
    assert errors(result, world.truth("average")) < 3 and not result.warnings


def test_the_bounds_are_those_of_logs_that_lose_no_one():
    world = Cohort(sway=1)
    frames = [
        world.frame(20_000, **lost).drop(columns=["proxy_a", "proxy_b"])
        for lost in ({}, {"censored": 0.1, "leaves": "0.02 + 0.15 * state"})
    ]
    whole, lossy = (fit(frame).evaluate(treat, **FIVE, strength=3).bounds.interval for frame in frames)
    assert lossy == pytest.approx(whole, abs=0.025) and lossy[0] < world.truth(**FIVE) < lossy[1]
    dropped = fit(complete(frames[1])).evaluate(treat, **FIVE, strength=3).bounds.interval
    assert dropped[0] > whole[0] + 0.05


@pytest.mark.parametrize("settings", [FIVE, OBJECTIVES[3]])
def test_improve_learns_to_treat_and_judges_that_rightly(settings):
    frame = Cohort().frame(20_000, censored=0.1, leaves="0.02 + 0.15 * state")
    found = fit(frame.assign(reward=-frame.reward), **settings).improve(caution=0)
    result = found.result.policies[0]
    assert found.gain_shown and not result.warnings
    assert errors(result, -Cohort().truth(**settings)) < 3
