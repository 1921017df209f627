"""Labels correct a model that its proxies have led astray."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

import torchope
from torchope.latent.labels.calibration import calibrated
from torchope.latent.labels.picking import picking_chance
from torchope.latent.labels.two_phase import TwoPhase
from torchope.model.estimation import estimate
from torchope.model.targets import estimand_of
from torchope.results.doubts import proxies_alone
from torchope.worlds import make

MISLED = {"labeled": 0.2, "measured": True, "bystander": 2, "bystander_reward": 1}
PLAIN = dict.fromkeys(("proxies_share_errors", "proxies_sway", "proxies_read_state", "follows_state"), False)


def fitted(**keys):
    world = make("clinic", trajectories=300, horizon=50, **keys)
    logs = world.simulate(0)
    model = torchope.fit(logs, ratio="kernel", latent_steps=120, lasts="lasts" in keys, **PLAIN)
    return model, world.target(world.default_policies[1], logs)


@pytest.mark.parametrize("keys", [{}, {"picked": 1}, {"picked": 1, "lasts": 0.8}])
def test_labels_have_the_last_word(keys, inside):
    model, target = fitted(**MISLED, **keys)
    result, inner = model.evaluate(target), inside.fitted(model)
    alone = estimate(inner.nuisances, estimand_of(inner, target, inner.settings), inner.settings).value
    reach = 0.75 * (result.interval[1] - result.interval[0])
    assert abs(result.estimate - target.truth) < reach
    assert result.diagnostics["label_share"] > 0.99 and "effective_labels" not in result.diagnostics
    assert keys or abs(alone - target.truth) > 1.96 * result.to_dict()["standard_error"]


def test_a_model_that_the_labels_bear_out_is_leaned_on():
    model, target = fitted(labeled=0.2)
    assert model.evaluate(target).diagnostics["label_share"] < 0.3


def test_a_model_that_the_unlabelled_rows_refute_yields_to_few_labels(inside):
    model, target = fitted(**MISLED | {"labeled": 0.003, "shared_error": 0.6})
    inner = inside.fitted(model)
    assert inner.confounder.findings.left and inner.labelled[1].chance == 0
    result = model.evaluate(target)
    assert result.diagnostics["label_share"] == 1 and result.diagnostics["effective_labels"] < 50
    assert any(own.code == "overlap" and "Label more rows" in own.message for own in result.warnings)
    assert result.interval[0] < target.truth < result.interval[1]


def test_the_chance_of_a_label_is_learned_only_where_it_varies():
    generator = torch.Generator().manual_seed(0)
    terms, draws = torch.randn(5_000, 4, generator=generator), torch.rand(5_000, generator=generator)
    chance, stretch = (terms[:, 0] - 1).sigmoid(), torch.arange(5_000) // 10
    assert (picking_chance(terms, terms.T, draws < chance, stretch) - chance).abs().mean() < 0.02
    assert picking_chance(terms, terms.T, draws < 0.2, stretch).std() < 1e-12


RULES = {
    "both": lambda x: (x[0] > 0.37) & (x[1] < -0.21),
    "either": lambda x: (x[0] > 1.3) | (x[1] < -1.1),
    "a band": lambda x: (x[0] - 0.5).abs() < 0.4,
    "three at once": lambda x: (x[0] > -0.3) & (x[1] > -0.2) & (x[2] < 0.1),
}


@pytest.mark.parametrize("rule", RULES)
def test_a_sharp_rule_is_found_and_its_weights_balance_the_rows(rule):
    generator = torch.Generator().manual_seed(0)
    columns, draws = torch.randn(4, 30_000, generator=generator), torch.rand(30_000, generator=generator)
    chance, stretch = torch.where(RULES[rule](columns), 0.3, 0.02), torch.arange(30_000) // 10
    found, smooth = (
        picking_chance(columns.T, given, draws < chance, stretch) for given in (columns, 0 * columns)
    )
    assert (chance / found - 1).abs().mean() < 0.1
    assert (chance / smooth - 1).abs().mean() > 0.4


def test_labels_mend_a_wrong_belief_and_keep_a_right_one():
    generator = torch.Generator().manual_seed(0)
    terms, draws = torch.randn(6_000, 3, generator=generator), torch.rand(2, 6_000, generator=generator)

    def belief(logits):
        return torch.stack([0 * logits, logits], 1).double().softmax(1)

    truth, wrong = belief(2 * terms[:, 0]), belief(terms[:, 0] + 2 * terms[:, 1])
    label = (draws[0] < truth[:, 1]).long().where(draws[1] < 0.3, -1)
    for given in (truth, wrong):
        found = calibrated(given, torch.eye(2), terms, label, torch.arange(6_000) // 10)
        assert (found - truth).abs().mean() < 0.03
    assert (wrong - truth).abs().mean() > 0.2


def test_labels_picked_by_a_rule_mend_a_misled_model_with_a_useful_interval():
    model, target = fitted(**MISLED | {"labeled": 0.04, "picked_by_rule": True})
    result = model.evaluate(target)
    assert result.diagnostics["label_share"] > 0.99 and abs(result.estimate - target.truth) < 0.4
    assert result.interval[0] < target.truth < result.interval[1] < result.interval[0] + 1.3


def test_labels_that_happen_to_hold_no_surprise_do_not_seem_surer():
    # One row in 20 is at the level that is worth 1, one in 10 is labelled, and none is both.
    rows = 1_000
    belief = torch.tensor([0.95, 0.05]).double().expand(rows, 2)
    picked, chance = torch.arange(rows) % 10 == 0, torch.full((rows,), 0.1).double()
    stakes = torch.tensor([0.0, 1.0]).double().expand(rows, 2)
    signed = belief + (picked / chance)[:, None] * (1 - stakes - belief)
    survey = TwoPhase(SimpleNamespace(signed=signed, full=belief), 1.0, belief, picked, chance)
    shown = 100 * 0.9 * (0.05 / 0.1) ** 2 / rows**2
    assert survey.unseen_error(stakes) ** 2 + shown == pytest.approx(0.05 * 0.95 * 9 / rows)
    assert survey.effective_labels(torch.ones(rows).double()) == pytest.approx(100)
    # Half the rows could hardly have been picked, and no label shows it.
    lopsided = replace(survey, picking=torch.where(torch.arange(rows) % 2 == 0, 0.2, 0.001).double())
    assert lopsided.effective_labels(torch.ones(rows).double()) < 2


@pytest.mark.parametrize(("reach", "said"), [(0.2, True), (1.0, False)])
def test_labels_too_few_to_check_the_model_are_said_to_be(reach, said):
    policies = [{"diagnostics": {"label_reach": reach}}]
    text = proxies_alone({"identification": "labels", "policies": policies})
    assert ("too few to check" in (text or "")) == said
