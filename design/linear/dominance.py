"""Diagonal dominance: Gershgorin radii and the structured singular value μ.

Responses are indexed [frequency][output][input], with the paired elements on the diagonal.
"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from loopwright.config import InputError
from loopwright.design.linear.matrices import Complex, Mask, Real


def gershgorin_radii(response: ArrayLike, by: Literal["rows", "columns"] = "columns") -> Real:
    """Return the Gershgorin radius of each loop (Rosenbrock, 1974).

    The radius is the sum of the magnitudes of the other elements in the loop's row or column. Every
    eigenvalue lies in a disc of that radius round a diagonal element.

    Parameters
    ----------
    response
        A square matrix, or a stack of them such as [frequency][output][input]. Scale the signals first.
    by
        Whether to sum along the rows or down the columns.

    Returns
    -------
    numpy.ndarray
        One radius for each loop of each matrix, in the units of ``response``.

    Raises
    ------
    InputError
        If a matrix is not square, or ``by`` is neither choice.

    Examples
    --------
    >>> gershgorin_radii([[5, -2], [1j, 4]], "rows").tolist()
    [2.0, 1.0]
    """
    if by not in ("rows", "columns"):
        raise InputError(f'`by` must be "rows" or "columns", not "{by}"')
    sizes = np.abs(_stack(response))
    return np.asarray((sizes * (1 - np.eye(sizes.shape[-1]))).sum(axis=-1 if by == "rows" else -2))


def relative_interaction(response: ArrayLike) -> Complex:
    """E = (G − Ḡ) Ḡ⁻¹, with Ḡ the diagonal of G. Not finite where a paired element vanishes."""
    matrices = _stack(response)
    others = matrices * (1 - np.eye(matrices.shape[-1]))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(others == 0, 0, others / np.linalg.diagonal(matrices)[..., None, :])


def mu_upper_bound(matrices: ArrayLike, *, steps: int = 40) -> Real:
    """Return an upper bound on the structured singular value μ, for complex scalar blocks (Doyle, 1982).

    The bound is the least σ̄(D M D⁻¹) found over diagonal scalings D. It is valid wherever the search
    ends. Up to 3 by 3, the best D gives μ itself.

    Parameters
    ----------
    matrices
        A square matrix M, or a stack of them.
    steps
        The number of iterations of the search. Fewer are faster, and give a looser bound.

    Returns
    -------
    numpy.ndarray
        One bound for each matrix. It is infinite for a matrix that is not finite.

    Raises
    ------
    InputError
        If a matrix is not square.

    Examples
    --------
    >>> round(float(mu_upper_bound([[0, 900], [0.01, 0]])), 6)
    3.0
    """
    given = _stack(matrices)
    stack = given.reshape(-1, *given.shape[-2:])
    finite = np.asarray(np.isfinite(stack).all(axis=(1, 2)))
    stack = np.where(finite[:, None, None], stack, 0)
    # One-way coupling can be scaled away, so each irreducible block is bounded separately.
    blocks = (stack[:, block][:, :, block] for block in _irreducible_blocks(np.asarray(stack.any(axis=0))))
    bound = np.max([_descend(_balanced(block), steps) for block in blocks], axis=0)
    return np.where(finite, bound, np.inf).reshape(given.shape[:-2])


def _stack(matrices: ArrayLike) -> Complex:
    stack = np.asarray(matrices, complex)
    if stack.ndim < 2 or not 0 < stack.shape[-1] == stack.shape[-2]:
        raise InputError("expected a square matrix, or a stack of them")
    return stack


def _irreducible_blocks(linked: Mask) -> Mask:
    reach = linked | np.eye(len(linked), dtype=bool)
    for _ in range(len(linked).bit_length()):
        reach = reach @ reach
    return np.unique(reach & reach.T, axis=0)


def _balanced(stack: Complex) -> Complex:
    """Scaled until each row is as large as its column (Osborne, 1960), which takes the units out."""
    sizes, logs = np.abs(stack) * (1 - np.eye(stack.shape[-1])), np.zeros(stack.shape[:2])
    for _ in range(100):
        scaled = sizes * _ratios(logs)
        move = _towards_balance(scaled.sum(axis=2), scaled.sum(axis=1)) / 4
        logs += move
        if np.abs(move).max(initial=0) < 1e-3:
            break
    return np.asarray(stack * _ratios(logs))


def _descend(stack: Complex, steps: int) -> Real:
    """Minimise Schatten norms of rising order, which approach σ̄ but have no corners to stall at."""
    size = stack.shape[-1]
    if size <= 2 and not np.linalg.diagonal(stack).any():
        return np.asarray(np.sqrt(np.abs(stack[:, 0, -1] * stack[:, -1, 0])))
    left, values, right = np.linalg.svd(stack)
    best, step_size = values[:, 0].copy(), np.ones(len(stack))
    logs, momentum = np.zeros((2, len(stack), size))
    for order in np.geomspace(4, 400, steps if size > 1 else 0):
        weights = (values / np.maximum(values[:, :1], 1e-300)) ** order
        rows, columns = np.abs(left) ** 2 @ weights[..., None], np.abs(right.mT) ** 2 @ weights[..., None]
        move = np.clip(_towards_balance(rows[..., 0], columns[..., 0]), -2, 2) * (step_size / order)[:, None]
        trial = logs + move + 0.7 * momentum
        found = np.linalg.svd(stack * _ratios(trial))
        better = _schatten(found.S, order) < _schatten(values, order)
        momentum = np.where(better[:, None], trial - logs, 0)
        for kept, new in zip((logs, left, values, right), (trial, *found), strict=True):
            kept[better] = new[better]
        step_size *= np.where(better, 1.3, 0.4)
        best = np.minimum(best, found.S[:, 0])
    return np.asarray(best)


def _ratios(logs: Real) -> Real:
    return np.exp(np.clip(logs[:, :, None] - logs[:, None, :], -300, 300))


def _towards_balance(rows: Real, columns: Real) -> Real:
    return np.asarray(np.clip(np.log(columns + 1e-300) - np.log(rows + 1e-300), -20, 20))


def _schatten(values: Real, order: float) -> Real:
    largest = np.maximum(values[:, :1], 1e-300)
    return np.asarray(largest[:, 0] * ((values / largest) ** order).sum(axis=1) ** (1 / order))
