"""Linear algebra whose answers do not depend on the signals' units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complexfloating[Any, Any]]
Mask = NDArray[np.bool_]
Indices = Sequence[int]

_RANK_TOLERANCE = 1e-10


def equilibrated(matrix: NDArray[Any]) -> NDArray[Any]:
    """The matrix with rows and columns rescaled until each has a sum of magnitudes near 1."""
    for _ in range(30):
        for axis in (1, 0):
            size = np.abs(matrix).sum(axis=axis, keepdims=True)
            matrix = matrix / np.where(size > 0, size, 1.0)
        if np.abs(matrix).sum(axis=1).max() < 1.1:
            break
    return matrix


def rank(matrix: NDArray[Any]) -> int:
    """The rank, to ten figures, after the units are taken out."""
    if not matrix.any():
        return 0
    return int(np.linalg.matrix_rank(equilibrated(matrix), rtol=_RANK_TOLERANCE))


def radius_below(matrices: Real, limit: float) -> Mask:
    """Whether each of a stack of non-negative matrices has its spectral radius below `limit`.

    That holds exactly when (limit·I − B) x = 1 has a positive solution, which costs less than eigenvalues.
    """
    size = matrices.shape[-1]
    # Just inside the limit, so that round numbers cannot make the system singular.
    system = limit * (1 - np.pi * 1e-11) * np.eye(size) - matrices
    try:
        return np.asarray((np.linalg.solve(system, np.ones(size)) > 0).all(axis=-1))
    except np.linalg.LinAlgError:  # entries so large that the limit is lost in their rounding
        return np.asarray(np.abs(np.linalg.eigvals(matrices)).max(axis=-1) < limit)


def largest_singular_value(matrices: Complex) -> Real:
    """σ̄ of each of a stack of matrices."""
    return np.asarray(np.sqrt(np.linalg.eigvalsh(matrices @ matrices.conj().mT)[..., -1]))


def batches(points: NDArray[Any], size: int) -> list[NDArray[Any]]:
    """`points` in pieces small enough to hold a `size` by `size` matrix for each."""
    return np.array_split(points, min(len(points), 1 + points.size * size**2 // 200_000))
