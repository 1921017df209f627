"""What a result says when the logs cannot give a sure answer."""

from itertools import combinations

import numpy as np
import pytest
import torch

import torchope
from torchope.diagnostics.sway import column_strength
from torchope.inference.interval import Inference
from torchope.inference.limits import Limits
from torchope.inference.sampling import SamplingError
from torchope.model.ranking import ruled_out

PROXIES = ["proxy_a", "proxy_b"]


def words(result):
    return " ".join(str(result).split())


def made_up(estimates, error):
    """With independent errors."""
    signs, count = torch.tensor([1.0, -1.0] * 200).double() * error / 20, len(estimates)
    parts = (torch.nn.functional.pad(signs, (400 * i, 400 * (count - i))) for i in range(count))
    return [Inference(value, SamplingError(part)) for value, part in zip(estimates, parts, strict=True)]


@pytest.mark.parametrize(("others", "out"), [(0, True), (8, False)])
def test_a_narrow_loss_rules_a_policy_out_only_among_few(others, out):
    values = made_up([0.0, 2.3 * 2**0.5, *[-9.0] * others], 1.0)
    differences = {(a, b): values[a] - values[b] for a, b in combinations(range(len(values)), 2)}
    assert ruled_out(len(values), differences) == [out, False, *[True] * others]


def test_a_negative_rate_is_brought_back_with_room_above_it():
    negative, usual = (value.within(Limits((0.0, 1.0))) for value in made_up([-0.05, 0.2], 0.01))
    pair = negative - usual
    assert 0 < negative.estimate < 0.01 and negative.interval() == pytest.approx([0, 0.0196], abs=1e-4)
    assert usual.estimate == 0.2 and pair.estimate == pytest.approx(negative.estimate - 0.2)
    assert pair.interval()[0] < -0.25 and pair.interval()[1] > -0.18


def test_with_nothing_to_learn_from_the_interval_is_the_bounds(clinic):
    frame = clinic.frame(states=1).drop(columns=PROXIES)
    won = np.random.default_rng(1).random(len(frame)) < 0.6 + 0.2 * frame.action - 0.4 * frame.u
    model = clinic.fit(frame.assign(reward=1.0 * won), latent_steps=20)
    policies = {"a": clinic.policy, "b": lambda states: clinic.policy(states, 0.2)}
    comparison = model.compare(policies, strength=4)
    ignoring = clinic.fit(frame.assign(reward=1.0 * won), latent="none").evaluate(clinic.policy, strength=4)
    result, (difference,) = comparison.policies[0], comparison.differences
    assert result.interval == result.bounds.interval == pytest.approx(ignoring.bounds.interval, abs=0.005)
    assert ignoring.interval[1] < 0.56 < result.interval[1]
    assert difference.interval == difference.bounds.interval and not difference.distinguishable
    assert "each interval is the bounds at strength 4" in words(comparison)[:150]
    assert "95% interval" not in words(comparison) and "too little to learn" not in words(ignoring)
    assumed = model.evaluate(clinic.policy)
    assert assumed.bounds.strength >= 2 and f"strength {assumed.bounds.strength:g}" in words(assumed)[:150]


@pytest.mark.parametrize("sticky", [0.0, 0.8])
def test_bounds_warn_of_a_confounder_that_lasts_even_with_no_model_of_it(clinic, codes, sticky):
    model = clinic.fit(clinic.frame(sticky=sticky).drop(columns=PROXIES), latent="none")
    assert ("bounds" in codes(model.evaluate(clinic.policy, strength=2))) == (sticky > 0)
    unasked = model.evaluate(clinic.policy)
    assert not unasked.warnings and ("No reversing strength is given" in words(unasked)) == (sticky > 0)


def test_the_scale_shows_the_true_sway_of_the_confounder_and_of_its_proxies(learned, clinic):
    about = learned.compare([clinic.policy]).to_dict()["bounding"]
    strengths = {own["name"]: own["strength"] for own in about["columns"]}
    assert about["confounder"] == pytest.approx(0.8 / 0.2, rel=0.25)
    assert strengths["proxy_a"] == pytest.approx(0.74 / 0.26, rel=0.2) and strengths["state"] < 1.05


def test_a_column_of_many_meaningless_values_has_little_strength():
    random = torch.Generator().manual_seed(0)
    values, action = (torch.randint(size, (3000,), generator=random) for size in (60, 2))
    assert column_strength(values.double(), False, action, 2) < 1.15
    assert column_strength(values.double(), True, (values > 20).long(), 2) > 50


def test_a_result_from_proxies_alone_says_how_far_they_moved_it_and_how_many_labels_would_do(learned, clinic):
    policies = {"a": clinic.policy, "b": lambda states: clinic.policy(states, 0.3)}
    comparison = learned.compare(policies)
    first, needed = comparison.policies[0], comparison.to_dict()["differences"][0]["labels_needed"]
    assert f"moved a by {first.estimate - first.estimates['unadjusted'].value:.4f}" in words(comparison)
    assert 100 <= needed < 500 and f"on {needed} random rows or more" in words(comparison)
    assert "proxies alone" not in words(clinic.shown(clinic.frame(20)).compare(policies))


def test_the_report_plots_the_bounds_and_names_the_policies_left(learned, clinic, tmp_path):
    policies = {f"p{own}": lambda states, own=own: clinic.policy(states, own / 10) for own in (2, 5, 8)}
    comparison = learned.compare(policies, strength=2)
    comparison.save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert torchope.Comparison.read(tmp_path) == comparison
    assert page.count("<polygon") == 6 and "From the dashed line on" in page
    for text in (page, words(comparison), comparison._repr_html_()):
        assert "p8 is the best of 3 policies" in text and "bounds at strength 2" in text
        assert "reversing strength" in text
