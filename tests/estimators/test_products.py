"""The quick ways to products and rankings, against the plain ones."""

import pytest
import torch

from torchope.estimators.values.neural.unexplained import NEIGHBOURS, _least
from torchope.features.encoding import standardised
from torchope.features.regressions import gram_of


def drawn(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize("columns", [0, 5, 96, 250])
def test_a_gram_matrix_in_strips(columns):
    design = drawn(40, columns)
    torch.testing.assert_close(gram_of(design), design.T @ design)


@pytest.mark.parametrize("columns", [NEIGHBOURS, 13, 333, 2_017])
def test_the_least_entries_by_folds(columns):
    apart = drawn(200, columns)
    (least, places), plain = _least(apart), apart.topk(NEIGHBOURS, 1, False)
    assert least.equal(plain.values) and places.equal(plain.indices)


def test_shares_standardise_as_repeated_rows_do():
    values, rows = drawn(3, 2).index_fill(1, torch.tensor([1]), 0.1), torch.tensor([1, 4, 2])
    plain = standardised(values.repeat_interleave(rows, 0))
    torch.testing.assert_close(standardised(values, rows.double() / 7).repeat_interleave(rows, 0), plain)
    assert plain.square().mean(0).tolist() == pytest.approx([1, 0])
