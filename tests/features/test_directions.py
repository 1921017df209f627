"""Cross-fitted regressions on many columns, and the layout of pictures."""

import pytest
import torch

from torchope.features import directions
from torchope.features.directions import Components, CrossFitting
from torchope.features.encoding import standardised
from torchope.features.folds import Folds
from torchope.features.pictures import as_pictures


def drawn(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def crossing(rows):
    at = torch.arange(rows)
    return CrossFitting(at, Folds(at % 6, at % 6, 6), at % 6, at // 10)


def codes(points, targets):
    cross, targets = crossing(len(points)), standardised(targets.double())
    foretold = Components.of(standardised(points), cross.at, 0).foretold(targets, cross.folds)
    return cross.extended(targets[:, :0], foretold, targets, 3)


def test_with_no_shrinking_each_fold_gets_least_squares_on_the_others(monkeypatch):
    monkeypatch.setattr(directions, "_stein", lambda coefficients, _: torch.ones_like(coefficients))
    points, cross = standardised(drawn(600, 10)), crossing(600)
    targets = standardised(points[:, :2] + drawn(600, 2, seed=1))
    foretold = Components.of(points, cross.at, 0).foretold(targets, cross.folds)
    for fold in range(6):
        others = cross.fold != fold
        plain = points @ torch.linalg.lstsq(points[others], targets[others]).solution
        assert foretold[:, fold].float().allclose(plain, atol=1e-3)


def test_the_faintest_direction_survives_loud_ones():
    parts = drawn(2_000, 60)
    points = (parts * torch.logspace(2, 0, 60)) @ torch.linalg.qr(drawn(60, 60, seed=1)).Q
    (code,) = codes(points, parts[:, -1:] + drawn(2_000, 3, seed=2)).T
    assert torch.stack([code, parts[:, -1]]).corrcoef()[0, 1].abs() > 0.97


@pytest.mark.parametrize("columns", [50, 500])
def test_noise_gives_no_code_even_with_more_columns_than_rows(columns):
    assert codes(drawn(300, columns), drawn(300, 4, seed=1)).shape == (300, 0)


def test_two_causes_give_two_columns():
    points = drawn(2_000, 40)
    assert codes(points, points[:, [0, 1, 0]] + drawn(2_000, 3, seed=1)).shape[1] == 2


def test_folds_that_differ_only_in_scale_give_one_code():
    cross, signal = crossing(600), drawn(600).double()
    foretold = (signal[:, None] * torch.arange(1, 7) + torch.arange(6))[:, :, None]
    (code,) = cross.extended(foretold[:, 0, :0], foretold, signal[:, None], 1).T
    assert code.abs().allclose(standardised(signal).abs())


@pytest.mark.parametrize("shape", [(1, 8, 8), (1, 24, 24), (1, 12, 20), (3, 16, 16)])
@pytest.mark.parametrize("colours_last", [False, True])
def test_a_picture_is_laid_out_from_its_flat_columns(shape, colours_last):
    noise = drawn(300, *shape) + drawn(300, 1, *shape[1:], seed=1)
    pictures = torch.nn.functional.avg_pool2d(noise, 3, 1, 1) + drawn(300, 1, 1, 1, seed=2)
    flat = (pictures.permute(0, 2, 3, 1) if colours_last else pictures).flatten(1)
    assert as_pictures(flat, standardised(flat)).equal(pictures)


def test_an_embedding_is_no_picture():
    flat = drawn(300, 8) @ drawn(8, 256, seed=1) + drawn(300, 256, seed=2)
    assert as_pictures(flat, standardised(flat)) is None
