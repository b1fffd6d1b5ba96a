"""Linear algebra on stacks of matrices, one for each frequency, and a rank that does not depend on units.

numpy calls LAPACK once for each matrix, which costs ten times the arithmetic of a tiny one. So up to 2 by
2, where Cramer's rule is as accurate as elimination, these functions work on the whole stack at once.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complexfloating[Any, Any]]
Mask = NDArray[np.bool_]
Indices = Sequence[int]

_RANK_TOLERANCE = 1e-10
_COFACTOR_SIGNS = np.array([[1, -1], [-1, 1]], complex)
_MIN_ELEMENTWISE_SIZE = 160  # in a smaller stack, numpy's cost for each call outweighs the gain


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
    present = matrix != 0
    entries = int(np.count_nonzero(present))
    if entries == np.count_nonzero(present.any(axis=0)) == np.count_nonzero(present.any(axis=1)):
        return entries  # each has a row and a column to itself
    return int(np.linalg.matrix_rank(equilibrated(matrix), rtol=_RANK_TOLERANCE))


def radius_below(matrices: Real, limit: float) -> Mask:
    """Whether each of a stack of non-negative matrices has its spectral radius below `limit`.

    That holds exactly when (limit·I − B) x = 1 has a positive solution, which costs less than eigenvalues.
    Up to 2 by 2, it is enough that the leading minors of limit·I − B are positive.
    """
    size = matrices.shape[-1]
    # Just inside the limit, so that round numbers cannot make the system singular.
    inside = limit * (1 - np.pi * 1e-11)
    if size == 1:
        return np.asarray(matrices[..., 0, 0] < inside)
    if size == 2:
        first, second = inside - matrices[..., 0, 0], inside - matrices[..., 1, 1]
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray((first > 0) & (first * second > matrices[..., 0, 1] * matrices[..., 1, 0]))
    system = inside * np.eye(size) - matrices
    try:
        return np.asarray((np.linalg.solve(system, np.ones(size)) > 0).all(axis=-1))
    except np.linalg.LinAlgError:  # entries so large that the limit is lost in their rounding
        return np.asarray(np.abs(np.linalg.eigvals(matrices)).max(axis=-1) < limit)


def largest_singular_value(matrices: Complex) -> Real:
    """σ̄ of each of a stack of matrices."""
    if matrices.shape[-2:] == (1, 1):
        return np.asarray(np.abs(matrices[..., 0, 0]))
    if matrices.shape[-2:] != (2, 2):
        return np.asarray(np.sqrt(np.linalg.eigvalsh(matrices @ matrices.conj().mT)[..., -1]))
    # The larger eigenvalue of MMᴴ, as a sum of positive terms.
    squares = np.abs(matrices) ** 2
    upper, lower = squares[..., 0, 0] + squares[..., 0, 1], squares[..., 1, 0] + squares[..., 1, 1]
    products = matrices[..., 0, :] * matrices[..., 1, :].conj()
    shared = products[..., 0] + products[..., 1]
    return np.asarray(np.sqrt((upper + lower) / 2 + np.abs((upper - lower) / 2 + 1j * np.abs(shared))))


def batches(points: NDArray[Any], size: int) -> list[NDArray[Any]]:
    """`points` in pieces small enough to hold a `size` by `size` matrix for each."""
    count = min(len(points), 1 + points.size * size**2 // 200_000)
    return [points] if count == 1 else np.array_split(points, count)


@cache
def identity(size: int) -> Real:
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def zeros(points: Complex, shape: tuple[int, ...]) -> Complex:
    """A matrix for each point. Tiny ones are stored element by element, for long inner loops in numpy."""
    return np.zeros((*points.shape, *shape), complex, order="F" if shape[0] <= 2 else "C")


def product(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """`first @ second`"""
    inner = first.shape[-1]
    if inner == 1:
        return np.asarray(first * second)
    if inner > 2 or first.size < _MIN_ELEMENTWISE_SIZE:
        return np.asarray(first @ second)
    result: NDArray[Any] = np.multiply(first[..., :1], second[..., :1, :], order="F")
    result += np.multiply(first[..., 1:], second[..., 1:, :], order="F")
    return result


def inverse(matrices: Complex) -> Complex:
    """Return the inverse of each matrix. Raises LinAlgError if one is singular."""
    size = matrices.shape[-1]
    if size > 2:
        return np.linalg.inv(matrices)
    determinants = _tiny_determinant(matrices)
    if not determinants.all():
        raise np.linalg.LinAlgError("Singular matrix")
    reciprocals = (1 / determinants)[..., None, None]
    return reciprocals if size == 1 else matrices[..., ::-1, ::-1].mT * _COFACTOR_SIGNS * reciprocals


def solve(matrices: Complex, right: Complex) -> Complex:
    """A⁻¹B for each A and B. Raises LinAlgError if an A is singular."""
    return np.linalg.solve(matrices, right) if matrices.shape[-1] > 2 else product(inverse(matrices), right)


def log_determinant(matrices: Complex) -> Complex:
    """log|det| + j arg det, which does not overflow at any size."""
    if matrices.shape[-1] > 2:
        sign, size = np.linalg.slogdet(matrices)
    else:
        sign = _tiny_determinant(matrices)
        with np.errstate(divide="ignore"):
            size = np.log(np.abs(sign))
    return np.asarray(size + 1j * np.arctan2(sign.imag, sign.real))


def _tiny_determinant(m: Complex) -> Complex:
    return m[..., 0, 0] if m.shape[-1] == 1 else m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]
