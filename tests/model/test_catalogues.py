"""Catalogues, many columns of categories, and self-normalised weighting."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

import torchope
from torchope import Logs, TorchopeError
from torchope.estimators.estimands import Horizon
from torchope.estimators.weighting import self_normalised
from torchope.estimators.weights import capped_ratios
from torchope.estimators.within import unexplained_effects
from torchope.features import transitions_of
from torchope.model.items import ForItems
from torchope.policies import resolve, rules
from torchope.policies.inspection import inspect
from torchope.studies.benchmarks.catalogues import Banner, Shop

QUICK = {"objective": "episode", "ratio": "kernel", "values": "kernel"}
SHOP = Shop(items=1_500, features=2, rows=1_200, keenness=1.2)


@cache
def shop():
    logs, policy, ratio = SHOP.problem(0)
    return torchope.fit(logs, **QUICK), policy, ratio


@cache
def aisles(propensities=True, features=True):
    """Three states and 40 actions, whose rewards no feature tells. The logger favours the low numbers."""
    random = np.random.default_rng(0)
    chances, worth = np.linspace(3, 1, 40) / 80, random.normal(size=40)
    state, action = random.integers(3, size=3_000), random.choice(40, 3_000, p=chances)
    reward = worth[action] + state + random.normal(0, 0.3, 3_000)
    steps = {
        "state": state,
        "action": action,
        "reward": reward,
        "p": chances[action],
        "terminal": [1] * 3_000,
    }
    items = {"action": range(40)} | ({"size": random.normal(size=40)} if features else {})
    logs = Logs.read(steps, columns={"propensity": "p"} if propensities else None, actions=items)
    return logs, worth, state.mean()


def test_each_row_has_the_exact_ratio_of_its_very_action():
    model, policy, ratio = shop()
    (target,) = model._targets([policy])
    fitted = ForItems.of(model._fitted, target)
    assert target.probabilities.shape[2] == 6
    np.testing.assert_allclose(capped_ratios(fitted.data, fitted.posterior, fitted._table)[:, 0], ratio)


def test_a_checkpoint_gives_the_same_answers_and_a_report(tmp_path):
    model, policy, ratio = shop()
    model.save(tmp_path / "model.ckpt")
    first, again = (one.evaluate(policy, strength=1.5) for one in (model, torchope.load(tmp_path)))
    assert first.interval == pytest.approx(again.interval) and not first.warnings
    reward = model._logs._rows.reward
    mean = ratio @ reward / ratio.sum()
    error = np.linalg.norm(ratio * (reward - mean)) / ratio.sum()
    assert abs(first.estimate - mean) < error and np.ptp(first.interval) < 1.1 * 3.92 * error
    assert first.bounds.interval[0] < first.interval[0] < first.interval[1] < first.bounds.interval[1]
    model.compare([policy]).save(tmp_path)
    assert "like " in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_policy_is_never_asked_for_a_table_of_all_states_by_all_actions(monkeypatch):
    model, policy, _ = shop()
    monkeypatch.setattr(rules, "LISTED_CELLS", 30_000)
    tracemalloc.start()
    resolve(policy, model._logs._rows, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * SHOP.rows * SHOP.items / 4


def test_every_form_of_a_policy_is_laid_out_alike():
    rows, chosen = aisles()[0]._rows, np.array([7, 3, 39])

    def shuffled(states: pd.DataFrame):
        return pd.DataFrame(np.eye(40)[chosen[states["state"]], ::-1], columns=range(39, -1, -1))

    forms = [chosen, np.eye(40)[chosen], {"state": [0, 1, 2], "action": chosen}, shuffled]
    for form in [*forms, lambda states: chosen[states[:, 0].astype(int)]]:
        target = resolve(form, rows, None)
        assert np.array_equal(target.probabilities[:, 0].argmax(1), rows.action_group[chosen])
        assert np.array_equal(target.items.chance, rows.action == chosen[rows.state])
        assert np.array_equal(target.items.features, rows.action_features[chosen[rows.state]])
        np.testing.assert_allclose(target.items.shares, np.bincount(chosen[rows.state]) / 3_000)
    assert f"probability {target.items.chance.mean():.2g} " in inspect(aisles()[0], [chosen])
    half = resolve({"action": [7, 99], "probability": [0.5, 0.5]}, rows, None)
    assert (half.unlogged == 0.5).all() and np.array_equal(half.items.chance, rows.action == 7)


@pytest.mark.parametrize(
    ("propensities", "features"), [(True, True), (True, False), (False, True), (False, False)]
)
def test_what_the_groups_miss_does_not_bias_the_answer(propensities, features):
    logs, worth, usual = aisles(propensities, features)
    model = torchope.fit(logs, latent="neural" if propensities else "none", **QUICK)
    keen, shy = (np.exp(sign * worth) / np.exp(sign * worth).sum() for sign in (1, -1))
    found = model.compare([np.tile(chances, (3, 1)) for chances in (keen, shy)], by="state")
    for result, chances in zip(found.policies, (keen, shy), strict=True):
        assert result.estimate == pytest.approx(usual + chances @ worth, abs=0.08) and not result.warnings
    # The negative control: the groups alone.
    rows = logs._rows
    means = pd.Series(rows.reward).groupby(rows.action_group[rows.action]).mean().to_numpy()
    assert abs(keen @ means[rows.action_group] - usual - keen @ worth) > 0.2


def test_a_policy_whose_actions_were_never_logged_is_warned_of():
    logs, _, _ = Shop(items=5_000, features=2, rows=600, logged=False).problem(0)
    unlogged = np.bincount(logs._rows.action, minlength=5_000) == 0
    model = torchope.fit(logs, latent="none", **QUICK)
    result = model.evaluate(
        {"action": np.flatnonzero(unlogged), "probability": [1 / unlogged.sum()] * unlogged.sum()}
    )
    assert "very actions" in " ".join(warning.message for warning in result.warnings)
    assert result.interval[0] < Shop(items=20, features=2, keenness=0).truth() < result.interval[1] < 0.3


@pytest.mark.parametrize("spread", [0.0, 0.5])
def test_the_spread_of_the_actions_own_effects_is_found(spread):
    random = torch.Generator().manual_seed(0)
    item = torch.randint(999, (20_000,), generator=random)
    missed = (
        spread * torch.randn(999, generator=random)[item] + torch.randn(20_000, generator=random)
    ).double()
    loadings = unexplained_effects(item, torch.eye(1_000).double()[-1], torch.ones_like(missed), missed)
    assert float(loadings[-1]) == pytest.approx(spread, abs=0.07)


def test_what_a_catalogue_does_not_allow_is_refused():
    model, policy, _ = shop()

    def timed(states: pd.DataFrame):
        return states["step"].clip(upper=1)

    def modified(states: pd.DataFrame, natural):
        return natural

    for faulty, words in (
        (timed, "depends on the step"),
        (modified, "natural"),
        (lambda states: np.random.randint(1_500, size=len(states)), "draws at random"),
        (lambda states: 2 * policy(states), "sum to 2"),
        (lambda states: np.log(policy(states)), "log-probabilities"),
    ):
        with pytest.raises(TorchopeError, match=words):
            model.evaluate(faulty)
    with pytest.raises(TorchopeError, match=r"env\.actions"):
        model.improve()
    with pytest.raises(TorchopeError, match=r"env\.actions"):
        resolve(policy, Logs.read(SHOP.simulate(0), measurements="action")._rows, None)


def test_more_columns_of_categories_leave_the_interval_as_it_was(tmp_path):
    results = []
    for columns in (1, 4):
        logs, policy, _ = Banner(columns, rows=3_000, items=6).problem(0)
        torchope.fit(logs, **QUICK).save(tmp_path / "model.ckpt")
        model = torchope.load(tmp_path)
        assert model._data.sparse == (columns == 4)
        results.append(model.evaluate(policy))
    few, many = results
    assert many.interval == pytest.approx(few.interval, abs=0.001)
    assert "overlap" not in [warning.code for warning in many.warnings]


def test_a_table_that_the_rows_fill_stays_a_table():
    random = np.random.default_rng(0)

    def sparse(*sizes):
        states = {f"state_{place}": random.integers(size, size=2_000) for place, size in enumerate(sizes)}
        steps = {"action": random.integers(4, size=2_000), "reward": random.random(2_000)}
        return transitions_of(Logs.read(states | steps)).sparse

    assert not sparse(5, 5) and not sparse(600) and sparse(9, 9, 9) and sparse(*[5] * 10)


def test_weighting_agrees_with_a_plain_loop_and_needs_whole_trajectories():
    random, target = np.random.default_rng(0), np.array([0.4, 0.6])
    action, reward = random.integers(2, size=(400, 3)), random.random((400, 3))
    length = random.integers(1, 4, size=(400, 1))
    alive, (who, step) = np.arange(3) < length, np.indices((400, 3))
    columns = {"trajectory": who, "step": step, "state": step % 2, "action": action, "reward": reward}
    frame = pd.DataFrame({name: values[alive] for name, values in columns.items()}).assign(p=0.5)
    frame["terminal"] = (step == length - 1)[alive]

    def weighted(frame, steps):
        model = torchope.fit(Logs.read(frame, columns={"propensity": "p"}), history="none")
        table = torch.tensor(target).expand(len(model._data.states), 1, 2)
        return self_normalised(model._data, model._posterior, Horizon(lambda _: table, steps))

    weights = np.where(alive, 2 * target[action], 1).cumprod(1)
    means = (weights * reward * alive).sum(0) / weights.sum(0)
    found = weighted(frame, 5)
    assert found.value == pytest.approx(means.sum())
    np.testing.assert_allclose(found.influence, (weights / weights.mean(0) * (reward * alive - means)).sum(1))
    cut = frame[frame["step"] < 2]
    assert weighted(cut, 2).value == pytest.approx(means[:2].sum()) and weighted(cut, 3) is None
