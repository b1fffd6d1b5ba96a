"""Interaction measures: RGA, RNGA, ERGA and the Niederlinski index. Matrices are [output][input]."""

from collections.abc import Sequence
from itertools import islice
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from loopwright.config import InputError, Refusal
from loopwright.design.linear.frequencies import bandwidth, phase_crossover
from loopwright.design.linear.matrices import Complex, Indices, Real, equilibrated, rank
from loopwright.design.linear.response import TransferMatrix
from loopwright.design.pairing.assignment import cheapest_first

Speed = Literal["bandwidth", "critical"]
Names = tuple[Sequence[str], Sequence[str]]  # of the rows and the columns, for error messages


def steady_gain(matrix: TransferMatrix) -> Real:
    """K = G(0), after integrators are factored out of their rows and columns.

    Such factors change no relative gain. An element with fewer integrators than its neighbours becomes 0.
    """
    present = (matrix.gain != 0) & (matrix.integrators >= 0)
    orders = _without_column_integrators(np.where(present, matrix.integrators, -np.inf))
    for axis in (1, 0):
        highest = orders.max(axis=axis, keepdims=True)
        orders = orders - np.where(np.isfinite(highest), highest, 0)
    return np.where(orders == 0, matrix.gain, 0.0)


def residence_time(matrix: TransferMatrix) -> Real:
    """σ = −g′(0)/g(0) = delay + lags − leads, without any integrator. NaN where it has no meaning."""
    time = matrix.delay + (matrix.lags - matrix.leads).sum(axis=0).real
    lasting = (matrix.gain != 0) & (matrix.integrators >= 0)
    return np.where(lasting & ~matrix.unstable_lags.any(axis=0), time, np.nan)


def rga(gain: ArrayLike) -> Real:
    """Return Bristol's relative gain array (RGA), Λ = K ∘ K⁻ᵀ.

    Parameters
    ----------
    gain
        The square matrix K of steady-state gains, indexed [output][input], in any units.

    Returns
    -------
    numpy.ndarray
        Each element's gain with the other loops open, over its gain with them closed.

    Raises
    ------
    InputError
        If ``gain`` is not a square matrix of finite numbers.
    Refusal
        If it is singular.

    Examples
    --------
    >>> rga([[12.8, -18.9], [6.6, -19.4]]).round(2).tolist()
    [[2.01, -1.01], [-1.01, 2.01]]
    """
    matrix = equilibrated(_square(gain))
    if rank(matrix) < len(matrix):
        raise Refusal("the gain matrix is singular: the inputs cannot set the outputs independently")
    relative = matrix * np.linalg.inv(matrix).T
    # An exact zero must not get a sign from rounding.
    return np.where(np.abs(relative) < 1e-12, 0.0, relative)


def dynamic_rga(response: Complex) -> Complex:
    """G ∘ G⁻ᵀ for each of a stack of responses. NaN where G is singular."""
    relative = np.full(response.shape, np.nan, complex)
    for n, matrix in enumerate(map(equilibrated, response)):
        if rank(matrix) == len(matrix):
            relative[n] = matrix * np.linalg.inv(matrix).T
    return relative


def rnga(matrix: TransferMatrix, names: Names | None = None) -> Real:
    """The relative normalised gain array, Λ_N = RGA of K ⊘ σ (He, Cai, Ni and Xie, 2009)."""
    time = residence_time(matrix)
    with np.errstate(divide="ignore"):
        speed = np.where(time > 0, 1 / time, np.nan)
    return _weighted_rga(matrix, names, speed, "RNGA", "a residence time (delay + lags − leads) above 0")


def erga(matrix: TransferMatrix, names: Names | None = None, frequency: Speed = "bandwidth") -> Real:
    """The effective RGA, Φ = RGA of K ∘ Ω (Xiong, Cai and He, 2005).

    Ω holds each element's −3 dB bandwidth, or its −180° frequency.
    """
    if frequency == "bandwidth":
        return _weighted_rga(matrix, names, bandwidth(matrix), "ERGA", "a bandwidth")
    return _weighted_rga(matrix, names, phase_crossover(matrix), "ERGA", "a −180° frequency")


def over_rga(weighted: Real, relative: Real) -> Real:
    """A weighted RGA over the plain one. NaN where λ is 0."""
    return weighted / np.where(relative != 0, relative, np.nan)


def niederlinski(gain: ArrayLike, inputs: Indices) -> float:
    """Return the Niederlinski index of a pairing, det K / ∏ kᵢᵢ.

    Parameters
    ----------
    gain
        The square matrix K of steady-state gains, indexed [output][input], in any units.
    inputs
        The pairing: output i is paired with column ``inputs[i]``, counted from 0.

    Returns
    -------
    float
        The index, or NaN if a paired gain is 0. If it is negative, a stable plant is unstable with
        integral action in all loops.

    Raises
    ------
    InputError
        If ``gain`` is not a square matrix of finite numbers.

    Examples
    --------
    >>> round(niederlinski([[12.8, -18.9], [6.6, -19.4]], [0, 1]), 3)
    0.498
    """
    paired = _square(gain)[:, list(inputs)]
    if not np.diag(paired).all():
        return np.nan
    sign, size = np.linalg.slogdet(paired / np.diag(paired)[:, None])
    return float(sign * np.exp(np.clip(size, -700, 700)))


def zeta_ratio(gain: Real, inputs: Indices) -> float:
    """∏ unpaired gains / ∏ paired gains. Zero gains, a factor common to every pairing, are cancelled."""
    paired, present = gain[np.arange(len(gain)), list(inputs)], gain[gain != 0]
    size = np.log(np.abs(present)).sum() - 2 * np.log(np.abs(paired)).sum()
    with np.errstate(over="ignore"):
        return float(np.sign(present).prod() * np.exp(size))


def interaction_index(relative: Real) -> Real:
    """χᵢⱼ = |λᵢⱼ / λᵢᵢ|, or its inverse where that is above 1, for pairs on the diagonal."""
    each, paired = np.abs(relative), np.abs(np.diag(relative))[:, None]
    larger = np.maximum(each, paired)
    return np.asarray(np.minimum(each, paired) / np.where(larger > 0, larger, 1))


def _without_column_integrators(orders: Real) -> Real:
    """Factor integrators out of the columns, so that the terms that dominate det G(s) dominate their rows.

    Factoring rows alone fails where one input feeds several levels: each would keep only that input.
    """
    if orders.shape[0] != orders.shape[1] or orders.max() <= 0:
        return orders
    for _, columns in islice(cheapest_first(-orders), 1):
        factors, leading = np.zeros(len(orders)), list(columns)
        for _ in orders:
            factors = (orders - (np.diag(orders[:, leading]) - factors[leading])[:, None]).max(axis=0)
        return np.asarray(orders - factors)
    return orders


def _weighted_rga(matrix: TransferMatrix, names: Names | None, weights: Real, name: str, need: str) -> Real:
    gain = steady_gain(matrix)
    if matrix.is_gain_only:
        raise Refusal(f"the {name} needs dynamics, and the model has only gains")
    if matrix.unstable_lags.any():
        raise Refusal(f"the {name} has no meaning for a plant with unstable poles")
    if lacking := np.argwhere(~np.isfinite(weights) & (gain != 0)).tolist():
        (row, column), more = lacking[0], len(lacking) - 1
        first = f'the one from "{names[1][column]}" to "{names[0][row]}"' if names else "one"
        which = f"{first} and {more} more have" if more else f"{first} has"
        raise Refusal(f"the {name} needs {need} in every element, but {which} none")
    try:
        return rga(gain * np.where(gain != 0, weights, 0.0))
    except Refusal:
        raise Refusal(f"the {name} does not exist, as the gains weighted by speed are singular") from None


def _square(gain: ArrayLike) -> Real:
    matrix = np.asarray(gain, float)
    if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1] or not np.isfinite(matrix).all():
        raise InputError("the gains must be a square matrix of finite numbers")
    return matrix
