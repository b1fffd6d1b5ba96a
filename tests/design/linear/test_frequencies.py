"""The one logarithmic grid, against numpy's."""

from math import ceil, log10

import numpy as np
import pytest

from loopwright.design.linear.frequencies import corner_band, log_grid


@pytest.mark.parametrize(("low", "high", "per_decade"), [(0.1, 100, 12), (3e-9, 7e4, 30), (2, 2.1, 3)])
def test_a_grid_is_geomspace_with_exact_ends(low, high, per_decade):
    expected = np.geomspace(low, high, ceil(log10(high / low) * per_decade) + 1)
    for grid in (log_grid(low, high, per_decade), log_grid(low, high, count=len(expected))):
        np.testing.assert_allclose(grid, expected, rtol=1e-13)
        assert (grid[0], grid[-1]) == (low, high)


def test_the_band_extends_beyond_the_extreme_corners():
    assert corner_band(np.array([2.0, 50.0, 10.0]), below=100, above=10) == pytest.approx((2e-4, 5))
    assert corner_band(np.array([])) == pytest.approx((1e-3, 1e3))
