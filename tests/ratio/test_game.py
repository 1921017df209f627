"""The game for d against its equations written row by row, and against the closed form."""

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch.overrides import TorchFunctionMode

import torchope
from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.estimators.objective import Objective
from torchope.estimators.weights import capped_ratios
from torchope.features.folds import Folds
from torchope.features.kernels import nystrom
from torchope.features.table import DeltaFeatures
from torchope.latent.posterior import importance
from torchope.ratio.game.losses import game_losses
from torchope.ratio.game.module import GameModule, game_ratio
from torchope.ratio.game.networks import Players
from torchope.ratio.game.optimistic import OptimisticAdam
from torchope.ratio.judging import lead, violation, wider_violation
from torchope.ratio.kernel.solution import kernel_ratio
from torchope.ratio.learner import RatioLearner
from torchope.ratio.moment import Flow, flow, normalised, pooled_flow
from torchope.ratio.nodes import Nodes
from torchope.ratio.products import products
from torchope.worlds import make

moments = pytest.mark.parametrize("moment", ["flow", "stationary"])


def random_game(discount, rows=60, states=3):
    generator = torch.Generator().manual_seed(0)
    state, after = torch.randint(states, (2, rows), generator=generator)
    ratio, chance = torch.rand(2, rows, generator=generator, dtype=torch.float64)
    alive, ones = (chance > 0.2).double(), torch.ones_like(ratio)
    logged = Flow(torch.tensor([0, 0, 2]), discount, state, after, alive, ones, 2 * ratio, 4 * ratio**2)
    d, h, c = (torch.rand(size, generator=generator, dtype=torch.float64) for size in (states, states, ()))
    return logged, [player.requires_grad_() for player in (d, h, c)]


def plain_moments(logged, d, h, c, moment):
    found = []
    for s, after, alive, ratio in zip(
        logged.state, logged.next_state, logged.alive, logged.ratio, strict=True
    ):
        carry = logged.discount * alive
        onward = carry * h[after] + (1 - carry) * h[logged.starts].mean()
        if moment == "flow":
            found.append(d[s] * ratio * (onward - h[s]) + c * (d[s] * ratio - 1))
        else:
            arrival = d[after] * h[after] if alive else (d * h)[logged.starts].mean()
            found.append(d[s] * ratio * onward - arrival + c * (d[s] - 1))
    return torch.stack(found)


def mean_losses(logged, d, h, c, moment):
    losses = game_losses(logged, d.__getitem__, h.__getitem__, c, moment)
    return [loss @ logged.count / logged.count.sum() for loss in losses]


def ratios_of(logged):
    return importance(logged.data, logged.posterior.full, logged.posterior.behaviour, logged.target)


@moments
@pytest.mark.parametrize("discount", [1.0, 0.8])
def test_the_losses_and_their_gradients_are_those_of_the_equations(moment, discount):
    logged, (d, h, c) = random_game(discount)
    own, critic = mean_losses(logged, d, h, c, moment)
    plain = plain_moments(logged, d, h, c, moment)
    game = plain.mean() - plain_moments(logged, d.detach(), h, c, moment).square().mean() / 4
    torch.testing.assert_close((own, critic), (plain.mean(), -game))
    wanted = torch.autograd.grad(game, [d, h, c])
    found = torch.autograd.grad(own + critic, [d, h, c])
    torch.testing.assert_close(found, (wanted[0], -wanted[1], -wanted[2]))


@moments
def test_each_loss_reaches_only_its_own_player(moment):
    logged, players = random_game(0.8)
    reached = [
        [gradient is not None for gradient in torch.autograd.grad(loss, players, allow_unused=True)]
        for loss in mean_losses(logged, *players, moment)
    ]
    assert reached == [[True, False, False], [False, True, True]]


@moments
def test_pooling_the_rows_changes_no_loss(moment):
    logged, players = random_game(0.8)
    assert len(logged.pooled()) <= 18
    pooled = mean_losses(logged.pooled(), *players, moment)
    torch.testing.assert_close(pooled, mean_losses(logged, *players, moment))


def test_the_shared_grouping_pools_as_the_flow_does(ward):
    logged = ward(trajectories=200, horizon=20, discharge=0.2)
    ratio = ratios_of(logged)
    torch.testing.assert_close(
        vars(pooled_flow(logged.data, ratio, 0.9)), vars(flow(logged.data, ratio, 0.9).pooled())
    )


def learner_of(logged, features, **settings):
    data, posterior = logged.data, logged.posterior
    ratios = capped_ratios(data, posterior, logged.target)
    return RatioLearner(Nodes.of(data, posterior, features, 0), ratios, 1.0, 1.0, Settings(**settings))


def test_a_closed_form_that_memorises_its_rows_is_found_out(ward):
    # This one leaps at every other state, unless it was fitted to the held-out fold.
    logged = ward(trajectories=300, horizon=100)
    learner = learner_of(logged, DeltaFeatures(8))
    exact, held_out = learner.fit(), Folds.of(logged.data, 0, 10).of_row == 0
    assert learner.violation(held_out=True)[0] < 3
    leaps = 1 + 3 * (torch.arange(8) % 2)
    learner = learner_of(logged, DeltaFeatures(8))
    learner.implied = lambda rows: exact if rows.weight[held_out].any() else exact * leaps / 2.5
    assert learner.violation(held_out=True)[0] > 10
    learner.play(Runtime(), "treat")
    assert learner.violation(held_out=True)[0] < 3
    assert (learner.trained / exact).std() < 0.2 * (learner.trained / exact).mean()


def test_the_rows_left_out_do_not_reach_the_ratio(ward):
    logged = ward(trajectories=100, horizon=20)
    held_out = Folds.of(logged.data, 0, 10).of_row == 0
    plain, spoiled = (learner_of(logged, DeltaFeatures(8)) for _ in range(2))
    spoiled.ratios = spoiled.ratios * (1 + held_out * logged.data.next_state)[:, None]
    torch.testing.assert_close(plain.fit(without=held_out), spoiled.fit(without=held_out))
    assert not torch.allclose(plain.fit(), spoiled.fit(), rtol=0.02)


def test_optimistic_adam_takes_twice_adams_step_and_undoes_the_last():
    generator = torch.Generator().manual_seed(0)
    weights = [torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in ((2, 3), (), (4,))]
    rates = (0.1, 0.1, 0.5)
    optimiser = OptimisticAdam([{"params": weights[:2], "lr": 0.1}, {"params": weights[2:], "lr": 0.5}])
    expected, mean, square, last = ([0.0] * 3 for _ in range(4))
    for step in range(1, 8):
        for i, weight in enumerate(weights):
            weight.grad = torch.randn(weight.shape, generator=generator, dtype=torch.float64)
            mean[i] = 0.5 * mean[i] + 0.5 * weight.grad
            square[i] = 0.9 * square[i] + 0.1 * weight.grad**2
            update = mean[i] / (1 - 0.5**step) / ((square[i] / (1 - 0.9**step)).sqrt() + 1e-8)
            expected[i], last[i] = expected[i] - rates[i] * (2 * update - last[i]), update
        optimiser.step()
        torch.testing.assert_close(weights, expected)


@moments
def test_the_trained_ratio_is_within_five_percent_of_the_closed_form(ward, moment):
    logged = ward(trajectories=1000, horizon=100)
    rows, features = flow(logged.data, ratios_of(logged)), DeltaFeatures(len(logged.data.states))
    exact = kernel_ratio(rows, features, moment)[rows.state]
    trained = game_ratio(rows, rows, features, Settings(moment=moment), Runtime(), "treat")
    trained = normalised(trained, rows, moment)[rows.state]
    assert (trained - exact).square().mean().sqrt() < 0.05 < (1 - exact).square().mean().sqrt()


@moments
def test_the_violation_is_near_one_for_the_true_ratio_alone(ward, moment):
    logged = ward(trajectories=1000, horizon=100)
    tables, rows = logged.world.tables, flow(logged.data, ratios_of(logged))
    true = torch.tensor(tables.stationary(logged.target.numpy()).sum(1))
    true /= torch.bincount(rows.state) / len(rows)
    rows = rows.take(slice(None, None, 3))
    right, wrong = (violation(rows, d.__getitem__, DeltaFeatures(8), moment)[0] for d in (true, true**0))
    assert 0.1 < right < 4 and wrong > 10


@pytest.mark.parametrize(
    "moment, discount, ending", [("flow", 0.9, 0.0), ("flow", 1.0, 0.1), ("stationary", 0.9, 0.1)]
)
def test_the_violation_on_measurements_allows_for_the_noise_of_few_starts(moment, discount, ending):
    # The states and the starts are all standard normal, so the true d is 1.
    generator, rows, starts = torch.Generator().manual_seed(0), 20_000, 50
    here, noise = torch.randn(2, rows, generator=generator)
    first, index = torch.randn(starts, generator=generator), torch.arange(rows)
    alive, ones = (torch.rand(rows, generator=generator) >= ending).double(), torch.ones(rows).double()
    logged = Flow(2 * rows + torch.arange(starts), discount, index, rows + index, alive, ones, ones, ones)

    def missed(shift):
        points = torch.cat([here, 0.8 * here + 0.6 * noise, first + shift])[:, None]
        features = nystrom(points, torch.ones(1), torch.linspace(-2, 2, 6)[:, None])
        return violation(logged, lambda state: torch.ones(len(state)).double(), features, moment)[0]

    assert missed(0.0) < 3 and missed(2.0) > 10


def test_the_game_on_measurements_finds_the_shift_in_the_states(clinic):
    model = clinic.shown(clinic.frame(300, states=None))
    trained, exact = (model._ratio(clinic.policy, ratio=way, ratio_steps=300) for way in ("game", "kernel"))
    assert (trained - exact).square().mean() < 0.25 * (1 - exact).square().mean()


def test_a_sound_closed_form_stands_and_its_game_is_played_only_if_watched(ward, monkeypatch):
    logged, ends = ward(trajectories=300, horizon=100), []
    watch = LambdaCallback(on_train_batch_end=lambda *arguments: ends.append(arguments[3].stop))
    watched, prescribed = (learner_of(logged, DeltaFeatures(8), ratio_steps=steps) for steps in (None, 120))
    watched.play(Runtime(callbacks=[watch]), "treat")
    assert ends[-1] == 500 and watched.trained is None
    prescribed.play(Runtime(callbacks=[watch]), "treat")
    assert ends[-1] == 120 and prescribed.trained is not None
    monkeypatch.setattr("torchope.ratio.game.module.train", lambda *_: pytest.fail("nobody watches"))
    plain = learner_of(logged, DeltaFeatures(8))
    plain.play(Runtime(), "treat")
    assert torch.equal(plain.fit(), watched.fit())


def coupled(rows=20_000, columns=10, pull=0.5):
    """Logs of standard normal states, whose target correlates each odd column with the one before it.

    The next state is drawn afresh, from the target's distribution, so d is a ratio of normal densities.
    """
    here, there = torch.randn(2, rows, columns, generator=torch.Generator().manual_seed(0))
    there[:, 1::2] = pull * there[:, ::2] + (1 - pull**2) ** 0.5 * there[:, 1::2]
    points, index, ones = torch.cat([here, there]), torch.arange(rows), torch.ones(rows).double()
    left = (points[:, 1::2] - pull * points[:, ::2]).square() / (1 - pull**2) - points[:, 1::2].square()
    logged = Flow(index[:100], 1.0, index, rows + index, ones, ones, ones, ones)
    features = nystrom(points, torch.full((columns,), 1.2 / columns**0.5), here[:32])
    return logged, features, normalised((-left.sum(1) / 2).double().exp(), logged, "flow")


def test_the_game_finds_products_of_columns_that_the_kernel_and_its_critics_miss():
    logged, features, true = coupled(pull=0.3)
    training, held_out = logged.take(slice(4_000, None)), logged.take(slice(4_000))
    closed = kernel_ratio(training, features, "flow")
    assert not violation(held_out, closed.__getitem__, features, "flow").clear
    assert wider_violation(held_out, closed.__getitem__, features, "flow").clear
    assert not wider_violation(held_out, true.__getitem__, features, "flow").clear
    trained = game_ratio(training, held_out, features, Settings(ratio_steps=200), Runtime(), "treat")
    game, kernel = (
        (normalised(d, logged, "flow") - true)[held_out.state].abs().mean() for d in (trained, closed)
    )
    assert game < kernel / 2
    assert lead(held_out, trained, closed) > 3 and lead(held_out, true, trained) > 0


def test_the_lead_has_the_sign_of_the_nearer_ratio_and_is_chance_between_equals():
    logged, _, true = coupled(pull=0.2)
    flat, heavy = torch.ones_like(true), 1e-3 + (true > true.quantile(0.999)).double()
    assert (
        lead(logged, true, flat) == pytest.approx(-lead(logged, flat, true)) and lead(logged, true, flat) > 5
    )
    assert lead(logged, heavy, true) < -3
    # These two lie equally far on either side of the truth.
    sides = [torch.rand(len(true), generator=torch.Generator().manual_seed(seed)) - 0.5 for seed in range(30)]
    leads = torch.tensor([lead(logged, true * (1 + side), true * (1 - side)) for side in sides])
    assert leads.mean().abs() < 0.6 and 0.6 < leads.std() < 1.5


def test_a_collapse_lowers_the_papers_value_and_raises_the_steady_one():
    logged, features, true = coupled(rows=2_000, pull=0.6)
    flat, critics = torch.ones_like(true), products(features, torch.arange(len(true)))
    collapsed = normalised(1e-9 + (torch.arange(len(true)) < 7).double(), logged, "flow")

    def value(d, steady):
        """The critic's loss is quadratic, so one step of Newton's finds its least."""

        def loss(weights):
            players = d.__getitem__, (critics @ weights).__getitem__, true.new_zeros(())
            return game_losses(logged, *players, "flow", steady=steady)[1].mean()

        zero = true.new_zeros(critics.shape[1])
        slope, curvature = torch.func.grad(loss)(zero), torch.func.jacrev(torch.func.grad(loss))(zero)
        return float(slope @ torch.linalg.pinv(curvature, hermitian=True) @ slope / 2)

    assert value(collapsed, False) == pytest.approx(7 / 2_000, rel=0.01)
    assert value(flat, False) == pytest.approx(value(flat, True)) and value(flat, True) > 0.1
    assert value(collapsed, True) > 5 * value(flat, True)


def test_a_networks_game_is_steady_and_a_tables_is_the_papers():
    logged, features, _ = coupled(rows=200)

    def bend(features):
        """Of the critic's loss, as a constant d grows."""
        module, losses = GameModule(Players(features), logged, features), []
        module.network.multiplier.data.fill_(1.0)
        for level in (1.0, 2.0, 3.0):
            module.network.ratio = lambda state, level=level: torch.full((len(state),), level)
            module.loss(0)
            losses.append(float(module.latest["critic_loss"]))
        return losses[0] - 2 * losses[1] + losses[2]

    assert (bend(features), bend(DeltaFeatures(400))) == pytest.approx((0, 0.5), abs=1e-4)


@pytest.mark.parametrize("objective", ["average", "discounted", "episode"])
def test_the_estimate_from_the_ratio_alone_is_in_the_objectives_unit(objective):
    world = make("ward", trajectories=2_000, discharge=0.2)
    logs = world.simulate(0)
    model = torchope.fit(logs, latent=world.oracle(logs), objective=objective, gamma=0.7)
    target, nuisances = world.target("treat", logs, objective, 0.7), model._fitted.nuisances
    table = torch.tensor(target.probabilities)
    ratios = capped_ratios(nuisances.data, nuisances.posterior, table)
    learner = nuisances.ratio_learner(model._settings, table, ratios, Objective(objective, 0.7))
    assert learner.estimate(learner.fit()) == pytest.approx(target.truth, rel=0.1)


class Waits(TorchFunctionMode):
    """Notes each call that would wait for a GPU, or copy to one."""

    NAMES = ("item", "tolist", "numpy", "cpu", "nonzero", "__bool__", "__float__", "__int__", "tensor")

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        moves = function.__name__ == "to" and any(isinstance(item, torch.device) for item in args)
        if moves or function.__name__ in self.NAMES:
            self.calls.append(function.__name__)
        return function(*args, **(kwargs or {}))


@moments
def test_no_step_waits_for_the_host(moment):
    logged, features, _ = coupled(rows=500)
    module = GameModule(Players(features), logged, features, moment=moment)
    optimiser = module.configure_optimizers()
    with Waits() as waits:
        module.loss(0).backward()
        optimiser.step()
        assert waits.calls == []
        module.review(1)
    assert waits.calls
    assert torch.equal(module.draw(99, 9, 3), module.draw(99, 9, 3))
    assert not torch.equal(module.draw(99, 9, 3), module.draw(99, 9, 4))
