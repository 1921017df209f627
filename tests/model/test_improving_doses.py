"""`Model.improve` where the action is a measurement, or has several columns."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchope
from torchope import TorchopeError
from torchope.estimators.values.sharing import Products
from torchope.features.kernels import as_gaussian
from torchope.improvement.advantages import dose_errors
from torchope.improvement.menu import Menu

SIZE, BEST = 4_000, np.array([40.0, 62.0])


def effect(dose, best):
    return 1 - ((dose - best) / 25) ** 2


def ward(spread=12.0):
    """Each state has its best dose. A bad day draws more, and costs 2."""
    random = np.random.default_rng(0)
    state, bad = random.integers(2, size=(2, SIZE))
    dose = 50 + 8 * (2 * bad - 1) + spread * random.normal(size=SIZE)
    reward = random.normal(effect(dose, BEST[state]) - 2 * bad, 0.2)
    steps = {"trajectory": np.arange(SIZE) // 20, "state": state, "action": dose, "reward": reward}
    return pd.DataFrame(steps | {"posterior_0": 1 - bad, "posterior_1": bad})


def fit(frame, latent="given"):
    return torchope.fit(frame, latent=latent, ratio="kernel")


def mean_dose(table, column="action"):
    return (table[column] * table.probability).groupby(table.state).sum().tolist()


@pytest.fixture(scope="module")
def model():
    return fit(ward())


def test_it_finds_each_states_dose_and_says_what_changes(model, tmp_path, inside):
    found = model.improve(leaves=2)
    assert found.gain_shown and found.policy.action.tolist() == pytest.approx(BEST, abs=3)
    truth = effect(found.policy.action, BEST).mean() - 1
    assert found.result.estimate == pytest.approx(truth, abs=0.08)
    assert mean_dose(found.imitation) == pytest.approx(
        ward().groupby("state").action.mean().tolist(), abs=0.3
    )
    assert mean_dose(fit(ward(), "none").improve().policy)[1] < BEST[1] - 8
    document = found.result.to_dict()
    departures = {own["where"]: own for own in document["improvement"]["departures"]}
    (change,) = departures["state = 1"]["doses"]
    assert change["mean"] == pytest.approx([50, found.policy.action[1]], abs=1)
    assert change["spread"] == pytest.approx([208**0.5, 0], abs=0.5) and "50 ± 14" in repr(found)
    parts = sum(own["gain"] for own in departures.values())
    assert parts == pytest.approx(document["differences"][0]["estimate"], rel=0.1)
    found.save(tmp_path)
    for stored in inside.targets(model, [tmp_path / "policy.csv", tmp_path / "tree.json"]):
        assert np.allclose(
            stored.probabilities, inside.targets(model, [found.policy.action.tolist()])[0].probabilities
        )


def test_it_stays_among_the_doses_that_were_tried():
    """More is always better, and state 0 never had much."""
    frame = ward(spread=4)
    frame["action"] += 40 * frame.state
    frame["reward"] = np.random.default_rng(1).normal(frame.action / 10, 0.2)
    model, most = fit(frame, "none"), frame.groupby("state").action.max()
    found = model.improve()
    assert (found.policy.action > [53, 93]).all() and (found.policy.action < most).all()
    assert model.improve(caution=0).policy.action[0] > most[0]


def test_limits_on_the_dose_and_a_start_of_ones_own(model):
    found = model.improve(forbid={"state": [1, None], "action": [">53.5", "<20"]}, leaves=1)
    assert found.policy.action.tolist() == [pytest.approx(BEST[0], abs=3), 53.5]
    assert found.result.to_dict()["improvement"]["forbidden"][0] == "action > 53.5: state = 1"
    assert found.tree(pd.DataFrame({"state": [1]})).action[0] <= 53.5 and repr(found.tree).count(",") <= 2
    timid = model.improve(caution=1e6)
    assert timid.policy.equals(timid.imitation) and not timid.gain_shown
    kept = model.improve(start=[33, 71], caution=1e6).policy
    assert mean_dose(kept) == pytest.approx([33, 71], abs=1)
    assert kept.probability[(kept.action - np.array([33, 71])[kept.state]).abs() < 4].sum() > 1.8
    for forbid, message in (([50], "Give limits such as"), ([">-1000"], "Every action is forbidden")):
        with pytest.raises(TorchopeError, match=message):
            model.improve(forbid={"action": forbid})
    with pytest.raises(TorchopeError, match="Say which action"):
        model.improve(forbid={"state": [0, 1], "action": [">60", None]})


def test_over_a_horizon_a_dose_that_pays_later_stops_at_the_last_step():
    frame = ward()
    state = (np.random.default_rng(1).uniform(20, 80, SIZE) < frame.action).groupby(frame.trajectory).shift()
    frame["state"] = state.astype(float).fillna(0).astype(int)
    frame["reward"] = effect(frame.action, 45) + 3 * frame.state - 2 * frame.posterior_1
    found = fit(frame).improve(objective="horizon", horizon=2)
    assert found.policy.query("state == 0").action.tolist() == pytest.approx([45 + 625 / 40, 45], abs=6)


def test_a_network_for_a_drug_and_its_dose_goes_back_in_as_it_is(tmp_path, inside):
    frame = ward().rename(columns={"action": "action_mg"}).iloc[:2000]
    frame["action_drug"] = np.random.default_rng(1).choice(["old", "new"], len(frame))
    frame["reward"] += (frame.action_drug == "new") * 0.5
    model = fit(frame.assign(state=frame.state + 0.01 * np.sin(frame.index)))
    forbid = {"state": [">0.5"], "action_drug": ["new"], "action_mg": [">30"]}
    found = model.improve(forbid=forbid, objective="discounted", gamma=0.5)
    assert found.gain_shown and "action_drug = new" in repr(found)
    answer = found.policy(pd.DataFrame({"state": [0.0, 1.0] * 100}))
    given = answer.sample(0)
    assert (given.action_drug == ["new", "old"] * 100).mean() > 0.95
    assert [given.action_mg[at::2].mean() for at in (0, 1)] == pytest.approx(BEST, abs=5)
    found.save(tmp_path)
    stored, own = inside.targets(model, [tmp_path / "policy.json", found.policy])
    assert np.allclose(stored.probabilities, own.probabilities) and not stored.cautions
    # What a simulation draws is what is judged.
    np.random.seed(0)
    usual = found.imitation(pd.DataFrame({"state": [0.0]}))
    mean = usual.table.to_numpy()[0] @ usual.doses.action_mg
    assert usual.draw(4000)[:, 0, 0].mean() == pytest.approx(mean, abs=1) == pytest.approx(50, abs=3)


def test_categories_in_two_columns_keep_their_columns(tmp_path, inside):
    frame = ward().rename(columns={"action": "action_fluid"})
    frame["action_fluid"] = np.digitize(frame.action_fluid, [45, 55])
    frame["action_pressor"] = np.random.default_rng(1).choice(["off", "on"], SIZE)
    frame["reward"] += frame.action_pressor == "on"
    model = fit(frame)
    found = model.improve(forbid={"state": [0], "action_pressor": ["on"]}, leaves=2)
    found.save(tmp_path)
    table = pd.read_csv(tmp_path / "policy.csv")
    assert list(table) == ["state", "action_fluid", "action_pressor", "probability"]
    assert table.query("action_pressor == 'on'").groupby("state").probability.sum().tolist() == [0, 1]
    for stored in inside.targets(model, [tmp_path / "policy.csv", tmp_path / "tree.json"]):
        assert np.allclose(stored.probabilities.ravel(), table.probability, atol=0.5)
    whole = model.improve(forbid={"action": ["2 + on"]}).policy
    assert whole.query("action_pressor == 'on' and action_fluid == 2").probability.sum() == 0


def test_a_measurement_that_never_changes_leaves_the_categories_to_choose():
    frame = ward().iloc[:1000].rename(columns={"action": "action_mg"}).assign(action_mg=5.0)
    frame["action_drug"] = np.random.default_rng(1).choice(["old", "new"], len(frame))
    frame["reward"] += frame.action_drug == "new"
    policy = fit(torchope.Logs.read(frame, measurements=["action_mg"])).improve().policy
    assert policy.action_drug.tolist() == ["new", "new"] and policy.action_mg.tolist() == [5, 5]


def test_the_menu_offers_round_amounts_that_were_logged(inside):
    frame = ward()
    frame["action"] = (frame.action + 40 * (frame.action > 50)).clip(lower=35)
    rows = inside.rows(torchope.Logs.read(frame))
    amounts = Menu.of(rows).table.action
    assert amounts[0] == 35 and not amounts.between(51, 89).any() and amounts.equals(amounts.round(1))
    rows = inside.rows(
        torchope.Logs.read(frame.assign(action=frame.action // 7.5 * 7.5), measurements=["action"])
    )
    assert set(Menu.of(rows).table.action) <= set(rows.dose[:, 0])


def test_a_doses_error_is_that_of_refitting_on_fresh_noise(model, inside):
    data, posterior = inside.fitted(model).data, inside.fitted(model).posterior
    products = Products(data, posterior, as_gaussian(inside.fitted(model).features, data))
    offered = data.terms.weights(torch.tensor([[50.0], [52.0], [70.0]]).double())
    shares, anchor = posterior.prior.expand(2, -1), offered[:1].expand(2, -1)
    errors = dose_errors(products, shares, torch.ones_like(data.reward), offered, anchor)
    inputs = (posterior.blind[:, :, None] * products(data, products.features(data.state))[:, None]).flatten(1)
    noise = torch.randn(len(data), 500, generator=torch.Generator().manual_seed(0)).double()
    fits = torch.linalg.solve(inputs.T @ inputs + 0.3 * torch.eye(inputs.shape[1]), inputs.T @ noise)
    at_state = torch.outer(posterior.prior, products.features(torch.tensor([0]))[0]).flatten()
    spreads = ((offered - offered[0]) @ (at_state @ products.by_action(fits))).std(1)
    assert errors[0].tolist() == pytest.approx(spreads.tolist(), rel=0.25) and errors[0, 1] < errors[0, 2] / 4


def test_the_shape_that_numpy_2_0_0_gives_an_inverse_changes_nothing(monkeypatch):
    model, unique = fit(ward().head(400)), np.unique
    usual = model.improve()

    def as_it_was(values, **options):
        found = unique(values, **options)
        return (
            (found[0], found[1].reshape(-1, 1)) if options == {"axis": 0, "return_inverse": True} else found
        )

    monkeypatch.setattr(np, "unique", as_it_was)
    assert model.improve().result.estimate == usual.result.estimate
