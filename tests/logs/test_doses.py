"""Actions that are measurements: when a column is one, and its grid."""

import numpy as np
import pytest

from torchope import Logs, TorchopeError
from torchope.logs import doses
from torchope.logs.storage import pack, to_frame, unpack

SIZE = 4_000
RANDOM = np.random.default_rng(0)
SKEWED = (40 * RANDOM.lognormal(0, 0.6, SIZE)).clip(max=100)


def read(measurements=None, categories=None, **columns):
    table = {"state": np.arange(SIZE) % 3, "reward": np.zeros(SIZE), **columns}
    return Logs.read(table, measurements=measurements, categories=categories)


@pytest.mark.parametrize(
    ("columns", "measured"),
    [
        ({"action": np.resize([0.5, 1, 2.5], SIZE)}, None),
        ({"action": np.arange(SIZE) % 1000 / 8}, None),
        ({"action": np.arange(SIZE) % 1001}, [True]),
        ({"action": SKEWED.astype(str)}, [True]),
        ({"action": np.resize([0.5, 1, 2.5], SIZE), "measurements": "action"}, [True]),
        ({"action_a": np.arange(SIZE) % 5, "action_b": np.arange(SIZE) % 7}, None),
        ({"action_a": SKEWED.round(), "action_b": SKEWED[::-1].round()}, [True, True]),
        ({"action_route": np.resize(["drip", "pill"], SIZE), "action_mg": SKEWED}, [False, True]),
    ],
)
def test_only_numbers_with_too_many_values_for_categories_are_a_measurement(columns, measured, inside):
    logs = read(**columns)
    rows = inside.rows(logs)
    assert (None if rows.dose is None else [not part.categories for part in rows.action_parts]) == measured
    assert ("a measurement, from" in str(logs)) == bool(measured)
    for again in (unpack(pack(logs)), Logs.read(to_frame(logs), measurements=columns.get("measurements"))):
        assert (
            inside.rows(again).action_grid == rows.action_grid
            and (inside.rows(again).action == rows.action).all()
        )


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"action": SKEWED, "categories": "action"}, "leave the column out of env.categories"),
        ({"action": ["12 mg", *SKEWED[1:].astype(str)]}, "not a finite number"),
        ({"action": np.where(np.arange(SIZE) == 9, np.nan, SKEWED)}, "an action"),
        (
            {f"action_{part}": np.roll(np.arange(SIZE) % 7, part).astype(str) + "x" for part in range(4)}
            | {"action_4": SKEWED},
            "cells",
        ),
    ],
)
def test_a_bad_column_of_amounts_is_refused(columns, message):
    with pytest.raises(TorchopeError, match=message):
        read(**columns)


def test_the_basis_is_a_distribution_that_holds_every_quadratic(inside):
    grid = inside.rows(read(action_a=SKEWED, action_b=RANDOM.normal(size=SIZE))).action_grid
    at = RANDOM.uniform([10, -2], [95, 2], (500, 2))
    weights, points = doses.weights(grid, at), doses.points(grid)
    assert weights.min() >= 0
    np.testing.assert_allclose(weights @ np.column_stack([points**0, points]), np.column_stack([at**0, at]))
    coefficients = np.linalg.solve(doses.weights(grid, points), points.prod(1) ** 2)
    np.testing.assert_allclose(weights @ coefficients, at.prod(1) ** 2, atol=1e-6)


def test_a_pile_has_its_own_cell_and_neither_a_gap_nor_a_slip_counts_as_logged(inside):
    given = np.where(np.arange(SIZE) % 4, SKEWED.clip(min=20) + RANDOM.random(SIZE), 0)
    given[1] = 9_000
    rows = inside.rows(read(action=given))
    (axis,) = rows.action_grid
    assert rows.actions[0] == "0" and ((rows.action == 0) == (given == 0)).all()
    assert axis.logged(np.array([-5, 0, 10, 21, 100, 500])).tolist() == [
        False,
        True,
        False,
        True,
        True,
        False,
    ]


def test_a_default_dose_leaves_no_cell_empty(inside):
    rows = inside.rows(read(action=np.where(np.arange(SIZE) % 3, 50, SKEWED)))
    assert np.bincount(rows.action, minlength=len(rows.actions)).min() >= 3
