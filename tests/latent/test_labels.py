"""Labels correct a model that its proxies have led astray."""

import pytest
import torch

import torchope
from torchope.latent.labels.picking import picking_chance
from torchope.model.estimate import estimate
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
def test_labels_have_the_last_word(keys):
    model, target = fitted(**MISLED, **keys)
    result, inner = model.evaluate(target), model._fitted
    alone = estimate(inner.belief, inner.probabilities(target), inner.settings).headline.value
    reach = 0.75 * (result.interval[1] - result.interval[0])
    assert abs(result.estimate - target.truth) < reach
    assert result.diagnostics["label_share"] > 0.99 and "effective_labels" not in result.diagnostics
    assert keys or abs(alone - target.truth) > 1.96 * result._entry["standard_error"]


def test_a_model_that_the_labels_bear_out_is_leaned_on():
    model, target = fitted(labeled=0.2)
    assert model.evaluate(target).diagnostics["label_share"] < 0.3


def test_a_model_that_the_unlabelled_rows_refute_yields_to_few_labels():
    model, target = fitted(**MISLED | {"labeled": 0.003, "shared_error": 0.6})
    inner = model._fitted
    assert inner.confounder.findings.left and inner.labelled[1] == 0
    result = model.evaluate(target)
    assert result.diagnostics["label_share"] == 1 and result.diagnostics["effective_labels"] < 50
    assert any(own.code == "overlap" and "Label more rows" in own.message for own in result.warnings)
    assert result.interval[0] < target.truth < result.interval[1]


def test_the_chance_of_a_label_is_learned_only_where_it_varies():
    generator = torch.Generator().manual_seed(0)
    terms, draws = torch.randn(5_000, 4, generator=generator), torch.rand(5_000, generator=generator)
    chance, stretch = (terms[:, 0] - 1).sigmoid(), torch.arange(5_000) // 10
    assert (picking_chance(terms, draws < chance, stretch) - chance).abs().mean() < 0.02
    assert picking_chance(terms, draws < 0.2, stretch).std() < 1e-12


@pytest.mark.parametrize(("reach", "said"), [(0.2, True), (1.0, False)])
def test_labels_too_few_to_check_the_model_are_said_to_be(reach, said):
    policies = [{"diagnostics": {"label_reach": reach}}]
    text = proxies_alone({"identification": "labels", "policies": policies})
    assert ("too few to check" in (text or "")) == said
