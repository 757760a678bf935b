"""The rounding step of a column, and how often its values tie."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_destor._data.rounding import is_zero, resolution, tie_rate


def step_of(values):
    return resolution(np.asarray(values, dtype=float)[:, None])[0]


@pytest.mark.parametrize("n", [40, 20_000])
@pytest.mark.parametrize("scale", [1, 1000, 1e-6, 4.184])
def test_resolution_follows_the_units(n, scale):
    x = np.random.default_rng(0).lognormal(3, 0.5, n)
    strays = np.append(x.round(1)[2:], [5.4e-79, 20.0317])
    columns = [x, x.round(), x.round(2), x.round(1).astype("f4"), 5 * (x // 5), strays]
    columns += [1e6 + x.round(1), 1e6 + x / 10, x > 20, np.ones(n)]
    expected = np.array([0, 1, 0.01, 0.1, 5, 0.1, 0.1, 0, 1, 0])
    assert_allclose(resolution(scale * np.column_stack(columns)), scale * expected, rtol=1e-4)


def test_a_handful_of_values_show_a_step_only_if_they_recur():
    assert step_of([1, 2, 4]) == 0
    assert step_of([1, 2, 4] * 2) == 1
    assert step_of([0, 1, 1 + np.pi] * 9) == 0  # some fine grid would fit


def test_sparse_values_lie_many_steps_apart():
    assert step_of(np.cumsum(np.random.default_rng(0).integers(500, 900, 30))) == pytest.approx(1)


def test_wide_gaps_do_not_magnify_the_error_of_float32():
    values = np.random.default_rng(0).lognormal(5, 1.5, 600).round(2).astype("f4")
    assert step_of(values) == pytest.approx(0.01, rel=1e-3)


def test_a_stray_in_the_smallest_gap_does_not_hide_the_step():
    assert step_of(np.r_[np.arange(60), 7.0003141]) == pytest.approx(1, rel=1e-3)


def test_a_grid_must_hold_nearly_all_values():
    strays = np.random.default_rng(0).uniform(0, 100, 30)
    assert step_of(np.r_[np.arange(100), strays[:3]]) == pytest.approx(1)
    assert step_of(np.r_[np.arange(100), strays]) == 0


@pytest.mark.parametrize("n", [7, 30, 300])
def test_continuous_values_have_no_step(n):
    # About 1 column in 5,000 fits a grid by chance at n = 7.
    assert np.count_nonzero(resolution(np.random.default_rng(0).normal(size=(n, 100)))) <= 1


def test_the_grid_of_float32_is_no_rounding():
    assert step_of(np.random.default_rng(0).uniform(1, 2, 100_000).astype("f4")) == 0


def test_only_what_no_unit_explains_is_zero():
    assert is_zero(np.array([0, 5.4e-79, 1e-40, -1e-40])).tolist() == [True, True, False, False]


def test_tie_rate_counts_pairs_of_different_subjects():
    values, owners = np.random.default_rng(0).integers(5, size=(2, 40))
    pairs = [pair for pair in combinations(range(40), 2) if np.ptp(owners[list(pair)])]
    expected = np.mean([values[a] == values[b] for a, b in pairs])
    assert tie_rate(values, owners) == pytest.approx(expected)
