"""The bridge, against two-stage least squares and the exact values of a linear world."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchope
from torchope.base.settings import Settings
from torchope.estimators.bridge.design import Design
from torchope.estimators.bridge.equation import Bridge, to_next_rows
from torchope.estimators.bridge.first_stage import first_stage
from torchope.estimators.bridge.form import Form
from torchope.estimators.bridge.game import bridge_losses
from torchope.estimators.objective import Objective
from torchope.features import state_features, transitions_of
from torchope.features.folds import Clusters
from torchope.inference.interval import Inference
from torchope.inference.sampling import SamplingError, influence_by_cluster
from torchope.model.bridging import _averaged, with_bridge
from torchope.model.proximal import BESIDE, SPANS
from torchope.studies.benchmarks.published.designs import zivich
from torchope.studies.benchmarks.published.rivals import proximal_regression

ROLES = {"outcome_proxies": ["proxy_w"], "action_proxies": ["proxy_z"]}


def panel(people=600, steps=6, lasts=0.0, pays=1.0, sways=0.5, reads=1.0, ending=0.0, dose=False, seed=0):
    """If the action has the mean p, a step's mean reward is 0.3 p − m / 2, where m' = m / 2 − 0.4 p."""
    random, rows = np.random.default_rng(seed), []
    (state, hidden), alive = random.normal(size=(2, people)), np.ones(people, bool)
    for step in range(steps):
        noise = random.normal(size=(6, people))
        w, z = hidden + noise[0] / 2, reads * hidden + noise[1] / 2
        push = hidden + state / 2 + sways * z
        action = push / 2 + noise[2] if dose else 1 * (random.random(people) < expit(push))
        reward = 0.3 * action - state / 2 - hidden - pays * w + noise[3] / 2
        terminal = random.random(people) < ending
        row = {"state": state, "proxy_w": w, "proxy_z": z, "action": action, "reward": reward}
        rows.append(pd.DataFrame(row).assign(trajectory=range(people), step=step, terminal=terminal)[alive])
        alive = alive & ~terminal
        state = (state + hidden + noise[4]) / 2 - 0.4 * action
        hidden = lasts * hidden + (1 - lasts**2) ** 0.5 * noise[5]
    return pd.concat(rows).sort_values(["trajectory", "step"], ignore_index=True)


def mean_rewards(actions):
    state = 0.0
    for action in actions:
        yield 0.3 * action - state / 2
        state = state / 2 - 0.4 * action


def always(action):
    return lambda states: np.full(len(states), action)


def assert_sound(result, truth, width):
    """And that ignoring the confounder is not."""
    low, high = result.interval
    assert abs(result.estimate - truth) < 0.75 * (high - low) < 0.75 * width
    assert abs(result.estimates["unadjusted"].value - truth) > high - low


def linear_bridge(table):
    """With the terms 1, s, a and w, and no penalty."""
    data = to_next_rows(transitions_of(torchope.Logs.read(table)))
    design = Design.of(data, state_features(data), 0)
    stage = first_stage(design, Clusters.of(data), [0], [1])
    terms = torch.tensor([[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    acting = torch.tensor([0.0, 1.0], dtype=torch.float64).expand(len(data.states), 1, 2)
    return (
        Bridge(design, stage.outcome, stage.action, Form(terms, torch.zeros(4).double(), 1.0)),
        stage,
        acting,
    )


def test_one_linear_step_is_two_stage_least_squares():
    table = zivich(500, 0)
    bridge, _, acting = linear_bridge(table)
    even = bridge.design.data.start_weight
    (expected,) = proximal_regression(table, np.array([1]))
    assert bridge.long_run(acting, Objective("episode", 0.9), even).value == pytest.approx(expected, abs=1e-5)
    assert bridge.over_horizon(lambda _: acting, 1, even).value == pytest.approx(expected, abs=1e-5)


def test_the_interval_of_a_linear_gain_is_anderson_and_rubins():
    """For the slope on W, where that is exact: the robust test of Z against R − slope · W."""
    table = panel(300, 1, reads=0.2, ending=1.0)
    rest = np.column_stack([np.ones(300), table[["state", "action"]]])
    w, z, reward = (
        table[name] - rest @ np.linalg.lstsq(rest, table[name])[0]
        for name in ("proxy_w", "proxy_z", "reward")
    )
    slope, first = z @ reward / (z @ w), z @ w / (z @ z)
    parts = (torch.tensor((z * left / (z @ w)).to_numpy()) for left in (reward - slope * w, w - first * z))
    error = SamplingError(next(parts), denominator=next(parts))
    down, up = error.reach()
    for end in (slope - down, slope + up):
        left = reward - end * w
        left -= z * (z @ left) / (z @ z)
        assert abs(z @ (reward - end * w)) / np.linalg.norm(z * left) == pytest.approx(1.96, abs=0.06)
    assert max(down, up) > 1.3 * min(down, up)
    assert replace(error, denominator=5 * error.denominator).reach() == (np.inf, np.inf)


@pytest.mark.parametrize("objective", ["horizon", "discounted", "average"])
def test_a_trajectorys_influence_is_the_derivative_in_its_weight(objective):
    bridge, _, acting = linear_bridge(panel(100, lasts=0.5, ending=0.1))
    data = bridge.design.data

    def solved(change):
        weights = 1 + change * ((torch.arange(100) == 7).double() - 0.01)
        tilted = replace(data, weight=weights[data.trajectory])
        found = replace(bridge, design=replace(bridge.design, data=tilted))
        if objective == "horizon":
            return found.over_horizon(lambda _: acting, 4, weights)
        return found.long_run(acting, Objective(objective, 0.8), weights)

    influence = influence_by_cluster(Clusters.of(data), solved(0).scores, solved(0).start_scores)
    slope = (solved(1e-4).value - solved(-1e-4).value) / 2e-4
    # The regression that stands in for unseen next rows is held fixed in the influence.
    assert float(influence[7]) == pytest.approx(slope, abs=0.1 * float(influence.std()))


@pytest.fixture(scope="module")
def lasting():
    return torchope.fit(panel(1200, lasts=0.6), **ROLES)


@pytest.mark.parametrize(
    ("settings", "truth", "width"),
    [
        ({"objective": "horizon", "horizon": 5}, sum(mean_rewards([1] * 5)), 2.0),
        ({"objective": "discounted", "gamma": 0.7}, 0.7 ** np.arange(60) @ [*mean_rewards([1] * 60)], 1.4),
        ({"objective": "average"}, 0.7, 1.0),
    ],
)
def test_each_objective_under_a_confounder_that_lasts(lasting, settings, truth, width):
    result = lasting.evaluate(always(1), **settings)
    assert_sound(result, truth, width)
    assert result.identification == "bridge" and not result.warnings
    assert result.estimates["bridge"].interval == result.interval


def test_curves_and_groups():
    table = panel(1000, 4)
    table = table.assign(state_rich=table["trajectory"] % 2, reward=table["reward"] + table["trajectory"] % 2)
    model = torchope.fit(table, objective="horizon", horizon=3, by="state_rich", **ROLES)
    found, truths = model.evaluate(always(1)).to_dict(), np.cumsum([*mean_rewards([1] * 3)])
    assert [point["estimate"] for point in found["curve"]] == pytest.approx(
        truths + np.arange(1, 4) / 2, abs=0.35
    )
    assert [group["estimate"] for group in found["groups"]] == pytest.approx(
        truths[-1] + np.array([0, 3]), abs=0.5
    )


def test_a_policy_that_reads_the_step(lasting):
    def late(states: pd.DataFrame):
        return 1 * (states["step"] >= 2)

    found = lasting.compare([late, always(0)], objective="horizon", horizon=4).differences[0]
    assert found.estimate == pytest.approx(sum(mean_rewards([0, 0, 1, 1])), abs=0.25)


def test_episodes_with_gaps_in_the_proxies_and_an_offset():
    table, random = panel(1500, 10, ending=0.3), np.random.default_rng(1)
    for name in ("proxy_w", "proxy_z"):
        table[name] = table[name].mask(
            random.random(len(table)) < 0.3 * expit(table["state"] + table["action"])
        )
    truth = 0.7 ** np.arange(60) @ [*mean_rewards([1] * 60)]
    assert_sound(torchope.fit(table, objective="episode", **ROLES).evaluate(always(1)), truth, 1.3)
    plain, raised = (
        torchope.fit(table.assign(reward=table["reward"] + offset), **ROLES).evaluate(always(1)).estimate
        for offset in (0, 1000)
    )
    assert raised - 1000 == pytest.approx(plain, abs=0.01)


def test_doses():
    model = torchope.fit(panel(800, 4, dose=True), objective="horizon", horizon=3, **ROLES)
    assert_sound(model.evaluate(always(0.7)), sum(mean_rewards([0.7] * 3)), 1.3)


def test_categories_and_two_hidden_causes():
    random, rows = np.random.default_rng(0), 12_000
    state, (first, second) = random.integers(0, 3, rows), random.integers(0, 2, (2, rows))
    read = [cause ^ (random.random(rows) < 0.1) for cause in (first, second, first, second)]
    action = 1 * (random.random(rows) < expit(2 * first + second + read[2] - 2))
    reward = action * (state == 1) - first - 3 * second + read[0] + random.normal(size=rows)
    table = pd.DataFrame({f"proxy_{place}": values for place, values in enumerate(read)})
    table = table.assign(state=state, action=action, reward=reward, trajectory=range(rows), terminal=1)
    model = torchope.fit(table, objective="episode", outcome_proxies=["proxy_0", "proxy_1"])
    assert_sound(model.evaluate(always(1)), 1 / 3 - 1.5, 0.2)


def test_a_skewed_reading_with_wild_values():
    table = panel(5000, 1, pays=0.0, ending=1.0)
    table["proxy_w"] = np.exp(1.5 * table["proxy_w"]).mask(table.index % 500 == 0, 1e6)
    assert_sound(torchope.fit(table, objective="episode", **ROLES).evaluate(always(1)), 0.3, 0.25)


def test_weak_proxies_leave_the_interval_open():
    model = torchope.fit(
        panel(1000, 1, reads=0.0, sways=0.0, ending=1.0), objective="episode", latent="bridge"
    )
    result = model.evaluate(always(1))
    assert result.interval == (None, None) and abs(result.estimate) < 3
    assert "identification" in {warning.code for warning in result.warnings}


@pytest.mark.parametrize(("pays", "codes"), [(0.0, set()), (1.0, {"roles"})])
def test_turns_that_disagree_are_spanned(pays, codes):
    table = panel(5000, 1, pays=pays, sways=0.0, ending=1.0)
    result = torchope.fit(table, objective="episode", latent="bridge").evaluate(always(1))
    assert {warning.code for warning in result.warnings} == codes
    assert result.interval[0] < 0.3 < result.interval[1]
    assert "roles" in {note.code for note in result.notes}


def test_a_policy_less_itself_has_no_width(lasting):
    assert lasting.compare([always(1), always(1)]).differences[0].interval == (0, 0)


def test_roles_outlast_a_checkpoint(lasting, tmp_path):
    lasting.save(tmp_path / "model.ckpt")
    assert (
        torchope.load(tmp_path / "model.ckpt").evaluate(always(1)).to_dict()
        == lasting.evaluate(always(1)).to_dict()
    )


@pytest.mark.parametrize(
    ("change", "settings", "words"),
    [
        ({}, {"outcome_proxies": ["proxy_v"]}, "names .*proxy_v.*proxy_w"),
        ({}, {"outcome_proxies": 3}, "must be a list"),
        ({}, {"outcome_proxies": "proxy_w", "action_proxies": "proxy_w"}, "part of the state"),
        ({}, {"outcome_proxies": ["proxy_w", "proxy_z"]}, "needs two proxies"),
        ({"proxy_z": lambda table: 2 * table["proxy_w"]}, {"latent": "bridge"}, "copy no other column"),
        ({}, {"latent": "bridge", "proxies_share_errors": True}, "errors of their own"),
        ({"trajectory": range(300), "next_state": 0.5}, {"latent": "bridge"}, "proxies of the next row"),
    ],
)
def test_refusals(change, settings, words):
    with pytest.raises(torchope.TorchopeError, match=words):
        torchope.fit(panel(50).assign(**change), **settings)


def test_improve_asks_for_a_latent_model(lasting):
    with pytest.raises(torchope.TorchopeError, match="needs a model of the confounder"):
        lasting.improve()


def test_the_bridge_overrules_a_model_that_it_does_not_bear_out():
    """Two levels leave much of a graded confounder behind."""
    table = panel(4000, 1, pays=0.0, sways=0.0, ending=1.0)
    links = dict.fromkeys(
        ("follows_state", "proxies_read_state", "proxies_sway", "proxies_share_errors"), False
    )
    model = torchope.fit(table, objective="episode", ratio="kernel", kind="discrete", levels=2, **links)
    result = model.evaluate(always(1))
    assert result.identification == "proxy" and result.diagnostics["bridge_share"] > 0.9
    assert "bridge" in {note.code for note in result.notes}
    assert_sound(result, 0.3, 0.3)
    # A checkpoint from before the bridge keeps the model's answer.
    unchecked = torchope.Model(replace(model._fitted, bridge_use=BESIDE), model._runtime).evaluate(always(1))
    assert unchecked.estimate < result.interval[0]

    # Had the search itself chosen that form, the bridge would answer alone.
    chosen = Settings(objective="episode", ratio="kernel")
    alone = torchope.Model(with_bridge(replace(model._fitted, settings=chosen)), model._runtime).evaluate(
        always(1)
    )
    assert "misfit" in {warning.code for warning in result.warnings}
    assert alone.identification == "bridge" and not alone.warnings
    assert alone.estimate == result.estimates["bridge"].value


@pytest.fixture(scope="module")
def ward():
    world = torchope.worlds.make("ward", trajectories=100, proxies=2)
    logs = world.simulate(0)
    return torchope.fit(logs, ratio="kernel"), world.target(world.default_policies[0], logs)


def unidentified(fitted):
    findings = replace(fitted.confounder.findings, warning="The proxies do not pin the model down.")
    return replace(fitted, confounder=replace(fitted.confounder, findings=findings))


def test_a_model_that_is_borne_out_keeps_its_answer(ward):
    model, target = ward
    result = model.evaluate(target)
    low, high = result.estimates["bridge"].interval
    assert 0 < result.diagnostics["bridge_share"] < 0.1 and not result.warnings
    assert low < result.truth < high and result.interval[1] - result.interval[0] < high - low


def test_very_large_logs_get_a_bridge_only_if_their_model_is_in_doubt(ward, monkeypatch):
    fitted = ward[0]._fitted
    assert replace(fitted).proximal is not None
    monkeypatch.setattr("torchope.model.fitted.MOST_CHECKED", len(fitted.data) - 1)
    assert replace(fitted).proximal is None and unidentified(fitted).proximal is not None


def test_an_unidentified_model_goes_halfway_to_a_bridge_that_is_doubted(ward):
    model, target = ward
    alone, both = (
        torchope.Model(replace(unidentified(model._fitted), bridge_use=use), model._runtime).evaluate(target)
        for use in (BESIDE, SPANS)
    )
    bridge = both.estimates["bridge"].value
    assert abs(bridge - alone.estimate) > 1e-4
    assert both.estimate == pytest.approx((alone.estimate + bridge) / 2)
    assert both.interval[0] <= alone.interval[0] + 1e-9 and alone.interval[1] <= both.interval[1] + 1e-9


@pytest.mark.parametrize(("blur", "share"), [(0.0, 0.0), (100.0, 1.0)])
def test_a_model_that_misfits_gives_way_only_to_a_surer_bridge(ward, blur, share):
    fitted = ward[0]._fitted
    confounder = replace(
        fitted.confounder, findings=replace(fitted.confounder.findings, left={"levels": 0.1})
    )
    error = SamplingError(torch.tensor([0.1, -0.1] * 50).double())
    model, bridge = Inference(1.0, error.plus("fit", blur)), Inference(2.0, error.plus("bridge", 0.5))
    answer, found = _averaged(replace(fitted, confounder=confounder, bridge_use=SPANS), model, bridge)
    assert found == pytest.approx(share, abs=1e-3) and answer.centre == pytest.approx(1 + share, abs=1e-3)
    assert answer.interval()[0] <= model.interval()[0] and model.interval()[1] <= answer.interval()[1]
    assert _averaged(replace(fitted, bridge_use=SPANS), model, bridge) == (model, 0.0)


def test_a_trait_leaves_the_average_open(codes):
    model = torchope.fit(panel(600, 6, lasts=1.0), **ROLES)
    result = model.evaluate(always(1))
    assert result.interval == (None, None) and "identification" in codes(result)


def test_the_natural_action_needs_no_model():
    def withheld(states: pd.DataFrame, natural):
        return natural * (states["state"] > 0)

    table = panel(3000, 1, ending=1.0)
    truth = table.reward.mean() - 0.3 * (table.action * (table.state <= 0)).mean()
    model = torchope.fit(table, objective="episode", **ROLES)
    gain = model.compare([withheld]).to_dict()["logging"]["differences"][0]
    assert abs(gain["estimate"] - (truth - table.reward.mean())) < 0.75 * np.ptp(gain["interval"]) < 0.06


def test_the_game_is_at_rest_where_the_moments_hold():
    residual, critic = (
        torch.randn(2, 50, generator=torch.Generator().manual_seed(0)).requires_grad_().unbind()
    )
    with torch.enable_grad():
        losses = bridge_losses(residual, critic)
        of_bridge, of_critic = (
            torch.autograd.grad(loss.sum(), (residual, critic), allow_unused=True) for loss in losses
        )
    assert of_bridge[1] is None and of_critic[0] is None and torch.equal(of_bridge[0], critic)
    assert torch.allclose(of_critic[1], critic * residual**2 / 2 - residual)


def test_a_network_finds_a_bridge_that_bends_and_shows_its_game(tmp_path):
    table = panel(3000, 1, pays=0.0, ending=1.0)
    bend = np.sin(2 * table.state) * table.proxy_w
    table["reward"] += 2 * bend * table.action
    model = torchope.fit(table, objective="episode", ratio="kernel", folder=tmp_path, **ROLES)
    assert_sound(model.evaluate(always(1), values="neural"), 0.3 + 2 * bend.mean(), 0.5)
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    for name in ("bridge_loss", "critic_loss", "held_out_moment_loss"):
        assert len(events.Scalars(f"bridge in proxy_w/{name}")) == 20
