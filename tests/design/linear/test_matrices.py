"""The closed forms for tiny matrices, against LAPACK, with signals in units far apart."""

import numpy as np
import pytest

from loopwright.design.linear.matrices import (
    inverse,
    largest_singular_value,
    log_determinant,
    product,
    radius_below,
    rank,
    solve,
)


def stack(size, count, seed=0):
    random = np.random.default_rng(seed)
    units = 10 ** random.uniform(-6, 6, (count, size, 1))
    return (random.normal(size=(count, size, size, 2)) @ [1, 1j]) * units / units.mT


@pytest.mark.parametrize("count", [3, 200])
@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_algebra_is_lapacks(size, count):
    matrices, others = stack(size, count), stack(size, count, seed=1)
    for ours, right in [
        (product(matrices, others), matrices @ others),
        (product(matrices, others[0]), matrices @ others[0]),
        (inverse(matrices), np.linalg.inv(matrices)),
        (solve(matrices, others), np.linalg.solve(matrices, others)),
        (np.exp(log_determinant(matrices)), np.linalg.det(matrices)),
        (largest_singular_value(matrices), np.linalg.svdvals(matrices)[:, 0]),
    ]:
        np.testing.assert_allclose(ours, right, rtol=1e-9)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_radius_is_the_largest_eigenvalues(size):
    matrices = np.abs(stack(size, 200))
    radii = np.abs(np.linalg.eigvals(matrices)).max(axis=1)
    for limit in np.quantile(radii, [0.1, 0.5, 0.9]):
        assert (radius_below(matrices, limit) == (radii < limit)).all()


@pytest.mark.parametrize("size", [1, 2, 3])
def test_a_singular_matrix_is_never_inverted(size):
    matrices = np.array([np.eye(size), np.ones((size, size)) * (size > 1)], complex)
    with pytest.raises(np.linalg.LinAlgError):
        inverse(matrices)
    assert log_determinant(matrices).real.tolist() == [0, -np.inf]


def test_rank_of_sparse_matrices():
    cases = [[0, 0], [0, 0]], [[0, 1e-30], [5, 0]], [[1, 2], [0, 0]], [[1, 0], [2, 0]], [[1, 2], [2, 4]]
    assert [rank(np.array(each, float)) for each in cases] == [0, 2, 1, 1, 1]
