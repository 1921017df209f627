"""The form that the search finds, the estimate under it, and what is said when no form will do."""

from functools import cache

import pytest
import torch

import torchope
from torchope.latent.hotelling import hotelling
from torchope.latent.likelihood import log_emissions, log_joint, negative_log_likelihood
from torchope.latent.module import log_likelihoods
from torchope.latent.search.score_tests import Rejection
from torchope.latent.uncertainty.fisher_scoring import fisher_scoring
from torchope.worlds import make

QUICK = {"ratio": "kernel", "latent_steps": 150}
FIXED = dict.fromkeys(
    ("follows_state", "follows_action", "proxies_read_state", "proxies_sway", "proxies_share_errors"), False
)


@cache
def simulated(**keys):
    world = make("clinic", **{"trajectories": 200, "horizon": 40} | keys)
    logs = world.simulate(0)
    return logs, world.target(world.default_policies[0], logs)


def judged(keys, **settings):
    logs, target = simulated(**keys)
    model = torchope.fit(logs, **QUICK | settings)
    return model, model.evaluate(target)


def described(keys, **settings):
    """The confounder as `result.json` has it, and the result."""
    logs, target = simulated(**keys)
    comparison = torchope.fit(logs, **QUICK | settings).compare([target])
    return comparison.to_dict()["confounder"], comparison.policies[0]


def covers(result, slack=0.25):
    low, high = result.interval
    return low - slack * (high - low) < result.truth < high + slack * (high - low)


def test_logs_that_meet_the_papers_assumptions_get_one_training(capsys):
    _, result = judged({}, progress=True)
    assert "latent trial" not in capsys.readouterr().err
    assert covers(result) and not result.warnings
    assert "two levels; it is drawn afresh" in " ".join(repr(result).split())


@pytest.mark.parametrize(
    ("keys", "key", "words"),
    [
        ({"follows_state": 1}, "follows_state", "its chances depend on the state"),
        ({"lasts": 0.8}, "lasts", "it lasts about five steps"),
        ({"trait": True}, "lasts", "it lasts for the whole trajectory"),
        ({"follows_dose": 1}, "follows_action", "it depends on the last action"),
        ({"reads_state": 1}, "proxies_read_state", "the proxies read the state"),
        ({"sways": 1}, "proxies_sway", "the proxies sway the action"),
    ],
)
def test_a_departure_is_found_and_followed(keys, key, words, codes):
    confounder, result = described(keys)
    assert {*confounder["links"]} - {"reward_follows_move"} == {key}
    assert words in confounder["form"]
    assert covers(result) and not codes(result)
    assert ("paper_assumptions" in result.diagnostics) == (not key.startswith("proxies"))


def test_a_dependence_that_a_key_forbids_is_a_misfit(codes):
    _, result = judged(
        {"follows_state": 1}, follows_state=False, proxies_read_state=False, levels=2, lasts=False
    )
    (message,) = (warning.message for warning in result.warnings if warning.code == "misfit")
    assert "the confounder depends on the state" in message and not covers(result)


@pytest.mark.parametrize("chained", [False, True])
def test_lasting_that_a_key_forbids_is_persistence(codes, chained):
    assert "persistence" in codes(judged({"lasts": 0.8}, lasts=False, levels=2, follows_action=chained)[1])


def test_a_state_that_is_not_markov_is_a_misfit():
    _, result = judged({"momentum": 2}, levels=2)
    assert any(warning.code == "misfit" and "not Markov" in warning.message for warning in result.warnings)


def test_a_proxy_measured_once_counts_once(inside):
    model, result = judged({"trait": True, "baseline": True})
    assert len(inside.fitted(model).confounder.learned.network.plan.copied) == 1 and covers(result)


def test_a_trait_needs_no_proxy(codes):
    _, result = judged({"trait": True, "proxies": 0})
    assert covers(result) and "identification" not in codes(result)


def test_the_score_test_holds_its_level_where_rows_of_a_stretch_go_together():
    generator, stretch = torch.Generator().manual_seed(0), torch.arange(2_000) // 20
    shared = torch.randn(100, 600, generator=generator)[stretch]
    terms = shared + torch.randn(2_000, 600, generator=generator)
    chances = [
        torch.tensor([verdict.chance for verdict in hotelling(list(own.split(3, 1)), stretch)])
        for own in (terms, terms + 0.4)
    ]
    assert 0.02 < (chances[0] < 0.1).double().mean() < 0.16 and (chances[1] < 0.1).double().mean() > 0.95


def test_a_handful_of_events_is_no_sign():
    generator, stretch = torch.Generator().manual_seed(0), torch.arange(20_000) // 100
    marks = torch.rand(20_000, 6 * 20, generator=generator)
    surprise = (torch.rand(20_000, 1, generator=generator) < 2e-4).float() - 2e-4
    blocks = list((surprise * marks).split(6, 1))
    assert min(verdict.chance for verdict in hotelling(blocks, stretch)) > 0.01
    many = (torch.rand(20_000, 1, generator=generator) < 1e-2).float() - 2e-4
    assert hotelling([many * marks[:, :6]], stretch)[0].chance < 1e-6


def test_a_weight_that_has_not_settled_hides_no_sign():
    """As a normal closes in on a repeated value, the scores of its width and share sum to a constant."""
    generator = torch.Generator().manual_seed(0)
    inside = (torch.rand(3_000, 1, generator=generator) < 0.05).float()
    scores, noise = torch.cat([-inside, inside - 0.05], 1), torch.randn(3_000, 2, generator=generator)
    sound, faulty = hotelling([noise, noise + 0.2], torch.arange(3_000) // 10, scores.split(700))
    assert sound.chance > 0.01 and faulty.chance < 1e-9
    assert faulty.gain == pytest.approx(0.04, abs=0.012)


def test_the_chosen_model_is_tested_even_if_its_trial_left_no_sign(monkeypatch, codes):
    found = iter([[Rejection("lasts", 0.1)], [], [Rejection("history", 0.1)]])
    monkeypatch.setattr("torchope.latent.search.choosing.rejections", lambda *_: next(found))
    confounder, result = described({"lasts": 0.8}, **FIXED)
    assert "lasts" in confounder["links"] and "misfit" in codes(result)


@pytest.mark.parametrize("keys", [{}, {"lasts": 0.8}])
def test_scoring_reaches_the_mode_that_minibatches_miss(keys, inside):
    logs, _ = simulated(**keys)
    model = inside.fitted(
        torchope.fit(logs, levels=2, lasts=bool(keys), latent_steps=19, history="none", **FIXED)
    ).confounder.learned

    def lost():
        return float(model.network.penalty().detach() - log_likelihoods(model.network, model.rows).sum())

    rough = lost()
    fisher_scoring(model.network, model.rows, 20, 0.5)
    settled = lost()
    optimiser = torch.optim.LBFGS(model.network.parameters(), max_iter=20, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        natural = model.network(model.rows)
        joint = log_joint(log_emissions(natural, model.rows))
        value = negative_log_likelihood(joint, model.rows["count"], steps=natural.get("steps"))
        (value := value + model.network.penalty()).backward()
        return value

    optimiser.step(loss)
    assert rough - settled > 100 and settled - lost() < 2


def test_staff_who_explore_keep_propensities_off_zero(inside):
    logs, _ = simulated(graded=True, measured=True, confounding=2)
    fitted = inside.fitted(torchope.fit(logs, kind="continuous", lasts=False, latent_steps=150, **FIXED))
    # They draw 15% of three doses evenly. A softmax in U would run to zero in its tails.
    assert 0.025 < fitted.posterior.behaviour.min() < 0.06
    assert torch.allclose(fitted.posterior.behaviour.sum(2), torch.ones(1).double())
