"""The game for d against its equations written row by row, and against the closed form."""

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback

from torchope.base.runtime import Runtime
from torchope.base.settings import Settings
from torchope.estimators.weights import capped_ratios
from torchope.features.folds import Folds
from torchope.features.kernels import nystrom
from torchope.features.table import DeltaFeatures
from torchope.latent.posterior import importance
from torchope.ratio.game.losses import game_losses, violation
from torchope.ratio.game.module import game_ratio
from torchope.ratio.game.optimistic import OptimisticAdam
from torchope.ratio.kernel.solution import kernel_ratio
from torchope.ratio.learner import RatioLearner
from torchope.ratio.moment import Flow, flow, normalised, pooled_flow
from torchope.ratio.nodes import Nodes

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


def test_a_start_that_memorises_its_rows_is_found_out(ward):
    # This start leaps at every other state, unless it was fitted to the held-out fold.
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
    assert (learner.factor * leaps).std() < 0.2 * (learner.factor * leaps).mean()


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


def played(rows, start, **settings):
    """d, and how many steps its game took."""
    ends = []
    watch = LambdaCallback(
        on_train_batch_end=lambda trainer, module, out, stretch, index: ends.append(stretch.stop)
    )
    ratio = game_ratio(
        rows,
        rows.take(slice(10_000)),
        DeltaFeatures(8),
        Settings(**settings),
        Runtime(callbacks=[watch]),
        "treat",
        start=start,
    )
    return normalised(ratio * start, rows, "flow")[rows.state], ends[-1]


def test_a_game_stops_if_its_start_meets_the_moments_unless_its_length_is_given(ward):
    logged = ward(trajectories=1000, horizon=100)
    rows = flow(logged.data, ratios_of(logged))
    exact = kernel_ratio(rows, DeltaFeatures(8), "flow")
    ratio, steps = played(rows, exact)
    assert steps == 50 and torch.allclose(ratio, exact[rows.state], rtol=1e-5)
    assert played(rows, exact, ratio_steps=120)[1] == 120
    poor = 1 / exact.clamp(0.1, 10)
    ratio, steps = played(rows, poor / poor[rows.state].mean())
    assert steps == 1000 and (ratio - exact[rows.state]).square().mean().sqrt() < 0.05
