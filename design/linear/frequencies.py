"""Frequency grids, the band that matters for a model, and the bandwidth and phase crossover of elements.

Frequencies are in radians a second. Build every logarithmic grid with `log_grid`, and take its ends from
`corner_band`. For closed loops, `nyquist_stability` extends that band until the loop gain has settled at
both ends: see its `significant_band`.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from loopwright.config import InputError
from loopwright.design.linear.matrices import Mask, Real
from loopwright.design.linear.response import TransferMatrix


def log_grid(low: float, high: float, per_decade: float = 0, *, count: int = 0) -> Real:
    """Return logarithmically spaced points from `low` to `high`, both included.

    There are at least `per_decade` steps in each decade or, where the cost must be fixed, `count` points in
    all. The values are those of `np.geomspace`, at a tenth of its cost.

    >>> log_grid(0.1, 100, 1).round(9).tolist(), len(log_grid(1, 5, 10)), len(log_grid(1, 5, count=3))
    ([0.1, 1.0, 10.0, 100.0], 8, 3)
    """
    steps = max(count - 1, math.ceil(math.log10(high / low) * per_decade), 1)
    points = low * np.exp(np.arange(steps + 1) * (math.log(high / low) / steps))
    points[-1] = high
    return np.asarray(points)


def subdivided(low: Real, high: Real, steps: int) -> Real:
    """A row of evenly spaced points from each `low` to its `high`: `np.linspace`, at a tenth of the cost."""
    rows = low[:, None] + (high - low)[:, None] * (np.arange(steps + 1) / steps)
    rows[:, -1] = high
    return rows


def corner_band(time_constants: Real, below: float = 1e3, above: float = 1e3) -> tuple[float, float]:
    """Return the band from `below` times under the lowest corner frequency to `above` times over the highest.

    Outside it, a model with these time constants follows its asymptotes. A model with none counts as having
    one of 1 second.
    """
    times = time_constants if time_constants.size else np.ones(1)
    return float(1 / below / times.max()), float(above / times.min())


def bandwidth(matrix: TransferMatrix) -> Real:
    """Return where each element, without any integrator, first falls 3 dB below its gain; NaN if never."""

    def fallen(omega: Real) -> Mask:
        return np.asarray(matrix.shape_at(omega).real + matrix.integrators * np.log(omega) < -np.log(2) / 2)

    return _first_frequency(matrix, fallen)


def phase_crossover(matrix: TransferMatrix, lag: float = np.pi) -> Real:
    """Return where each element first lags by `lag` radians (by default, its ultimate frequency), or NaN."""
    return _first_frequency(matrix, lambda omega: matrix.shape_at(omega).imag < -lag - 1e-9)


def checked_frequencies(omega: ArrayLike) -> Real:
    points = np.atleast_1d(np.asarray(omega, float))
    if points.ndim != 1 or not points.size or not (np.isfinite(points) & (points > 0)).all():
        raise InputError("the frequencies must be a list of finite numbers above 0, in radians a second")
    return points


def _first_frequency(matrix: TransferMatrix, reached: Callable[[Real], Mask]) -> Real:
    """Return the lowest frequency at which each element meets a condition: step up, then bisect."""
    start, stop = corner_band(matrix.time_constants)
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
