"""The search, on processes whose values and slopes are known exactly."""

import numpy as np
import pytest
import torch

from torchope.improvement.search import Charges, Slopes, restricted, search


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def charges(anchor, errors=0.0, caution=1.0, open=True):
    anchor = tensor(anchor)
    return Charges(anchor, tensor(errors).expand_as(anchor), torch.tensor(open).expand_as(anchor), caution)


def test_where_the_confounder_lasts_the_best_policy_may_be_random():
    """One state. The action that matches the hidden level pays 2 and flips it. The other does neither."""

    def value(policy):
        first, second = policy[0]
        return 4 * first * second / (first + second)

    def slopes(policy):
        slope = 4 * policy.flip(1) ** 2
        return Slopes(torch.ones(1).double(), slope[None])

    start = charges([[0.9, 0.1]], caution=0.0)
    greedy, _ = start.aim(slopes(start.anchor).advantages)
    policy, _ = search(lambda own: float(value(own)), slopes, start)
    assert value(greedy) == 0 and value(start.anchor) == pytest.approx(0.36)
    assert value(policy) == pytest.approx(1, abs=2e-3)


def test_with_a_fresh_confounder_it_reaches_the_optimum_of_value_iteration():
    random = np.random.default_rng(0)
    moves, reward = tensor(random.dirichlet([0.2] * 6, (6, 3))), tensor(random.normal(size=(6, 3)))

    def inverse(policy):
        return torch.linalg.inv(torch.eye(6) - 0.9 * (policy[:, :, None] * moves).sum(1))

    def worth(policy):
        return inverse(policy) @ (policy * reward).sum(1)

    def slopes(policy):
        return Slopes(inverse(policy).mean(0), (reward + 0.9 * moves @ worth(policy))[None])

    best = torch.zeros(6).double()
    for _ in range(300):
        best = (reward + 0.9 * moves @ best).amax(1)
    policy, _ = search(lambda own: float(worth(own).mean()), slopes, charges([[1 / 3] * 3] * 6, caution=0.0))
    assert float(worth(policy).mean()) == pytest.approx(float(best.mean()), rel=2e-3)


@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ({"errors": 0.5}, [0, 0, 1]),
        ({"errors": 0.5, "caution": 2.0}, [0, 0.3, 0.7]),
        ({"errors": 0.5, "caution": 3.0}, [0.5, 0.3, 0.2]),
        ({"errors": [0.1, 0.1, 9.0]}, [0, 0.8, 0.2]),
        ({"open": [True, True, False]}, [0, 0.8, 0.2]),
    ],
)
def test_only_moves_that_pay_are_made(options, wanted):
    policy, _ = charges([[0.5, 0.3, 0.2]], **options).aim(tensor([[[0.0, 1.0, 2.0]]]))
    assert policy[0].tolist() == pytest.approx(wanted)


def test_a_move_must_pay_under_every_rival_model():
    rivals = tensor([[[0.0, 1.0], [0.0, 1.0]], [[0.0, -0.1], [0.0, 0.1]]])
    assert charges([[0.5, 0.5]] * 2).aim(rivals)[0].tolist() == [[0.5, 0.5], [0, 1]]
    assert charges([[0.5, 0.5]] * 2, caution=0.0).aim(rivals)[0].tolist() == [[0, 1], [0, 1]]


def test_forbidden_mass_goes_to_the_rest_or_else_to_the_next_policy():
    free = torch.tensor([[False, True, True]] * 3)
    first = tensor([[0.5, 0.125, 0.375], [1, 0, 0], [1, 0, 0]])
    second = tensor([[0, 1, 0], [0.5, 0, 0.5], [1, 0, 0]])
    assert restricted(free, first, second).tolist() == [[0, 0.25, 0.75], [0, 0, 1], [0, 0.5, 0.5]]
