"""Folds keep trajectories whole, and share them out evenly."""

import torch

from torchope.features import transitions_of
from torchope.features.folds import Folds
from torchope.worlds import make


def logged(trajectories, horizon):
    return transitions_of(make("ward", trajectories=trajectories, horizon=horizon).simulate(0))


def test_a_trajectory_and_its_start_lie_in_one_fold():
    data = logged(60, 5)
    folds = Folds.of(data, seed=0, count=5)
    assert torch.equal(folds.of_row, folds.of_start[data.trajectory])
    assert folds.of_start.bincount().tolist() == [12] * 5
    assert torch.equal(folds.of_row, Folds.of(data, seed=0, count=5).of_row)
    assert not torch.equal(folds.of_row, Folds.of(data, seed=1, count=5).of_row)


def test_one_long_trajectory_is_shared_out_in_stretches():
    fold = Folds.of(logged(1, 500), seed=0, count=5).of_row
    assert fold.bincount().tolist() == [100] * 5
    assert (fold.view(50, 10) == fold[::10, None]).all()


def test_no_fold_is_empty():
    folds = Folds.of(logged(1, 12), seed=0, count=20)
    assert folds.of_row.bincount(minlength=folds.count).tolist() == [1] * 12
