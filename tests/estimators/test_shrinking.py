"""What a table's cell with no rows borrows from the others."""

import pytest
import torch

from torchope.estimators.values.shrinking import shrunk_rewards


@pytest.mark.parametrize("paying", [1, 6])
def test_an_actions_effect_is_borrowed_only_by_states_that_show_the_others(paying):
    reward = torch.tensor([0.0, 1.0, 3.0]).double() * (torch.arange(6) < paying)[:, None, None]
    counts = torch.full_like(reward, 20)
    counts[0], counts[5, 0, 2] = 2000, 0
    found, _ = shrunk_rewards(counts, counts * reward, float((counts * reward**2).sum()), None)
    assert torch.allclose(found, reward, atol=0.01)
