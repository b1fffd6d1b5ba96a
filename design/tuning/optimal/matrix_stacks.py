"""Linear algebra on stacks of small matrices, laid out as [row][column][...].

LAPACK takes a stack one matrix at a time. With frequency innermost, each step runs along the whole grid.
"""

import numpy as np

from loopwright.design.linear.matrices import Complex, Real

_MAX_BY_ELEMENTS = 6  # rows; above that, BLAS multiplies faster


def stacked(matrices: Complex) -> Complex:
    """From [frequency][row][column]."""
    return np.ascontiguousarray(matrices.transpose(1, 2, 0))


def unstacked(stack: Complex) -> Complex:
    return np.ascontiguousarray(stack.transpose(*range(2, stack.ndim), 0, 1))


def identity(like: Complex) -> Real:
    return np.eye(len(like)).reshape(like.shape[:2] + (1,) * (like.ndim - 2))


def product(first: Complex, second: Complex) -> Complex:
    if len(second) > _MAX_BY_ELEMENTS:
        return np.ascontiguousarray(np.moveaxis(unstacked(first) @ unstacked(second), (-2, -1), (0, 1)))
    total: Complex = first[:, :1] * second[0]
    for k in range(1, len(second)):
        total += first[:, k, None] * second[k]
    return total


def inverted(stack: Complex) -> tuple[Complex, Complex]:
    """Return each determinant divided by its magnitude, and each inverse, by Gauss-Jordan elimination.

    No rows are exchanged. A pivot of I + GC is one loop's return difference with the earlier ones closed.
    """
    inverse, direction = stack.copy(), np.ones(stack.shape[2:], complex)
    for k in range(len(stack)):
        column = inverse[:, k].copy()
        direction *= column[k] * (1 / np.abs(column[k]))
        inverse[:, k], inverse[k, k] = 0, 1
        row = inverse[k] * (1 / column[k])
        inverse -= column[:, None] * row
        inverse[k] = row
    return direction, inverse


def sigma_max(stack: Complex, ignored: Real | float = 0.0) -> Real:
    """Return the largest singular values. Below `ignored`, a close upper bound may be returned instead.

    Such a bound is then below `ignored` too.
    """
    squares = stack.real**2 + stack.imag**2
    if len(stack) == 1:
        return np.asarray(np.sqrt(squares[0, 0]))
    if len(stack) == 2:
        first, second = squares[:, 0] + squares[:, 1]
        between = stack[0, 0] * stack[1, 0].conj() + stack[0, 1] * stack[1, 1].conj()
        apart = np.sqrt((first - second) ** 2 / 4 + between.real**2 + between.imag**2)
        return np.asarray(np.sqrt((first + second) / 2 + apart))
    sizes = np.sqrt(squares)
    bound = np.sqrt(sizes.sum(axis=0).max(axis=0) * sizes.sum(axis=1).max(axis=0))
    floor = np.broadcast_to(ignored, bound.shape)
    if (high := bound > 0.85 * floor).any():
        flat = stack.reshape(*stack.shape[:2], -1)
        scaled = flat.compress(high.ravel(), axis=-1) * (1 / bound[high])
        bound[high] *= _tighter_bound(scaled, floor[high] / bound[high])
    return np.asarray(bound)


def _tighter_bound(stack: Complex, ignored: Real) -> Real:
    """σ̄⁸ is the largest eigenvalue of (XXᴴ)⁴, and so at most its largest row sum."""
    gram = product(stack, stack.conj().swapaxes(0, 1))
    square = product(gram, gram)
    bound = np.abs(product(square, square)).sum(axis=0).max(axis=0) ** (1 / 8)
    if (high := bound > ignored).any():
        bound[high] = np.sqrt(np.linalg.eigvalsh(unstacked(gram[..., high]))[:, -1])
    return np.asarray(bound)
