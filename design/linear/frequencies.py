"""Each element's own characteristic frequencies, in radians a second. NaN where it has none."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from loopwright.config import InputError
from loopwright.design.linear.matrices import Mask, Real
from loopwright.design.linear.response import TransferMatrix


def bandwidth(matrix: TransferMatrix) -> Real:
    """Where the magnitude, without any integrator, first falls 3 dB below the gain."""

    def fallen(omega: Real) -> Mask:
        return np.asarray(matrix.shape_at(omega).real + matrix.integrators * np.log(omega) < -np.log(2) / 2)

    return _first_frequency(matrix, fallen)


def phase_crossover(matrix: TransferMatrix, lag: float = np.pi) -> Real:
    """Where the phase first lags by `lag` radians: by default the ultimate frequency."""
    return _first_frequency(matrix, lambda omega: matrix.shape_at(omega).imag < -lag - 1e-9)


def checked_frequencies(omega: ArrayLike) -> Real:
    points = np.atleast_1d(np.asarray(omega, float))
    if points.ndim != 1 or not points.size or not (np.isfinite(points) & (points > 0)).all():
        raise InputError("the frequencies must be a list of finite numbers above 0, in radians a second")
    return points


def _first_frequency(matrix: TransferMatrix, reached: Callable[[Real], Mask]) -> Real:
    times = matrix.time_constants if matrix.time_constants.size else np.ones(1)
    start, stop = 1e-3 / times.max(), 1e3 / times.min()
    high = np.full(matrix.gain.shape, np.nan)
    ratio = 1.2
    for omega in start * ratio ** np.arange(np.log(stop / start) / np.log(ratio)):
        high[np.isnan(high) & reached(np.array(omega))] = omega
        if not np.isnan(high[matrix.gain != 0]).any():
            break
    found = (high > start) & (matrix.gain != 0)
    high[~found] = start
    for _ in range(36):
        ratio = np.sqrt(ratio)
        high = np.where(reached(high / ratio), high / ratio, high)
    return np.where(found, high, np.nan)
