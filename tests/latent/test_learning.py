"""The ways in which logs can pin the confounder down, each to a known value."""

import numpy as np
import pytest

import torchope


def assert_right(result, truth, tolerance):
    assert abs(result.estimate - truth) < tolerance < abs(result.estimates["unadjusted"].value - truth) / 2
    assert "identification" not in {warning.code for warning in result.warnings}


def graded(frame, draw):
    """The same logs with another confounder, under which `Clinic.policy` earns 0.8."""
    random = np.random.default_rng(1)
    u = draw(random, len(frame))
    action = (random.random(len(u)) < 1 / (1 + np.exp(-u))).astype(int)
    noise = random.normal(size=(3, len(u)))
    return frame.assign(
        action=action,
        reward=action - u + 0.5 * noise[0],
        proxy_a=u + 0.4 * noise[1],
        proxy_b=u + 0.4 * noise[2],
    )


def test_labels_alone_identify_and_name_the_levels(clinic):
    frame = clinic.frame().drop(columns=["proxy_a", "proxy_b"])
    frame["confounder"] = frame.u.map({0: "well", 1: "frail"}).where(frame.trajectory % 10 == 0)
    model = clinic.fit(frame, latent_steps=100)
    assert_right(model.evaluate(clinic.policy), clinic.truth, 0.08)
    table = {"state": np.repeat([0, 1, 2], 2), "confounder": ["well", "frail"] * 3, "action": [0, 1] * 3}
    result = model.evaluate(table)
    assert result.identification == "labels" and result.estimate == pytest.approx(-0.5, abs=0.08)
    confounder = model.compare([clinic.policy]).to_dict()["confounder"]
    shares = dict(zip(confounder["levels"], confounder["action_shares"], strict=True))
    assert (shares["well"][1], shares["frail"][1]) == pytest.approx((0.2, 0.8), abs=0.06)


def test_a_policy_that_reads_the_confounder_needs_named_levels(learned):
    with pytest.raises(torchope.TorchopeError, match="confounder"):
        learned.evaluate(np.full((3, 2, 2), 0.5))


def test_one_proxy_serves_when_reward_and_next_state_are_two_more_views(clinic):
    assert_right(
        clinic.fit(clinic.frame().drop(columns="proxy_b")).evaluate(clinic.policy), clinic.truth, 0.08
    )


def test_proxies_may_be_missing_on_some_rows(clinic):
    frame = clinic.frame()
    frame = frame.assign(
        proxy_a=frame.proxy_a.where(frame.step % 2 > 0), proxy_b=frame.proxy_b.where(frame.step > 5)
    )
    assert_right(clinic.fit(frame).evaluate(clinic.policy), clinic.truth, 0.08)


def test_three_levels_are_found_by_held_out_likelihood(clinic):
    frame = graded(clinic.frame(150), lambda random, size: 1.5 * random.integers(-1, 2, size))
    model = clinic.fit(frame, levels="auto", latent_steps=100)
    comparison = model.compare([clinic.policy])
    assert len(comparison.to_dict()["confounder"]["levels"]) == 3
    assert comparison.to_dict()["confounder"]["kind"] == "discrete"
    assert_right(comparison.policies[0], 0.8, 0.08)


def test_a_continuous_confounder(clinic):
    frame = graded(clinic.frame(200), lambda random, size: random.normal(size=size))
    assert_right(clinic.fit(frame, kind="continuous", latent_steps=100).evaluate(clinic.policy), 0.8, 0.07)


def test_sparse_logs_lean_on_the_proxies(clinic, inside):
    frame = clinic.frame(400, states=200)
    random = np.random.default_rng(1)
    frame["state"] = random.integers(200, size=len(frame))
    model = clinic.fit(frame.drop(columns="next_state"), latent_steps=100)
    assert inside.fitted(model).confounder.learned.network.plan.sparse
    assert_right(model.evaluate(clinic.policy), clinic.truth, 0.08)


def test_a_measured_state(clinic):
    model = clinic.fit(clinic.frame(states=None), latent_steps=200)
    assert_right(model.evaluate(clinic.policy), clinic.truth, 0.08)


def test_sparse_logs_with_a_confounder_that_lasts(clinic, inside):
    frame = clinic.frame(300, states=200, sticky=0.8)
    frame["state"] = np.random.default_rng(1).integers(200, size=len(frame))
    model = clinic.fit(frame.drop(columns="next_state"), latent_steps=100, levels=2)
    assert inside.fitted(model).posterior.signed_succession is not None
    low, high = model.evaluate(clinic.policy).interval
    assert low < 0.8 - 2 * frame.u.mean() < high < low + 2


def test_a_graded_label(clinic):
    frame = graded(clinic.frame(200), lambda random, size: random.normal(size=size))
    u = np.random.default_rng(1).normal(size=len(frame))
    frame = frame.drop(columns="proxy_b").assign(confounder=np.where(frame.step % 4 == 0, u, np.nan))
    result = clinic.fit(frame, latent_steps=100).evaluate(clinic.policy)
    assert result.identification == "labels" and "label_share" in result.diagnostics
    assert_right(result, 0.8, 0.07)


def test_a_chain_with_gaps_and_endings(clinic):
    frame = clinic.frame(400, ending=0.1, sticky=0.8).sample(frac=0.85, random_state=0).sort_index()
    model = clinic.fit(frame, latent_steps=100, levels=2)
    comparison = model.compare([clinic.policy])
    assert "lasts" in comparison.to_dict()["confounder"]["links"]
    assert_right(comparison.policies[0], 0.8 - 2 * frame.u.mean(), 0.1)
