"""Peaks over frequency of the sensitivity functions."""

from collections.abc import Callable

import numpy as np

from loopwright.design.feedback import Feedback
from loopwright.design.matrices import Complex, Real, batches, largest_singular_value
from loopwright.design.stability import significant_band
from loopwright.design.sweep import sweep

NEAR_AXIS = 1j - 1e-12  # never exactly on an undamped pole


def peak(
    function: Callable[[Real], Real], omega: Real, values: Real | None = None, summits: int = 8
) -> float:
    """The largest value of a function of frequency, found by closing in on its highest summits on a grid."""
    values = function(omega) if values is None else values
    around = np.pad(values, 1, constant_values=-np.inf)
    tops = np.flatnonzero((values >= around[:-2]) & (values >= around[2:]))
    tops = tops[np.argsort(-values[tops])[:summits]]
    low, high = omega[np.maximum(tops - 1, 0)], omega[np.minimum(tops + 1, len(omega) - 1)]
    best, each = float(values.max()), np.arange(len(tops))
    for _ in range(4):
        points = np.linspace(low, high, 9, axis=-1)
        found = function(points.ravel()).reshape(points.shape)
        best, at = max(best, float(found.max())), found.argmax(axis=1)
        low, high = points[each, np.maximum(at - 1, 0)], points[each, np.minimum(at + 1, 8)]
    return best


def closed_responses(loops: Feedback, omega: Real, pv_scales: Real) -> tuple[Complex, Complex]:
    """T = GC(I + GC)⁻¹, scaled, and CS from the scaled errors to the mvs."""
    size = len(loops)
    controller, plant = loops(NEAR_AXIS * omega)
    effort = np.linalg.solve(np.eye(size) + controller @ plant, controller[..., :size]) * pv_scales
    return plant[:, :size] @ effort / pv_scales[:, None], effort


def sensitivity_peaks(loops: Feedback, pv_scales: Real, mv_scales: Real) -> tuple[float, float, float]:
    """ms, mt and ks of stable loops: the peaks of σ̄ of S = (I + GC)⁻¹, T = I − S and CS, scaled.

    An mv with a scale of infinity is left out of ks.
    """
    if loops.controller.is_improper:
        ms, mt = _peaks(loops, pv_scales, mv_scales, 2)
        return ms, mt, np.inf
    ms, mt, ks = _peaks(loops, pv_scales, mv_scales, 3)
    return ms, mt, ks


def sensitivity_peak(loops: Feedback, pv_scales: Real) -> float:
    """ms alone."""
    return _peaks(loops, pv_scales, np.ones(len(loops)), 1)[0]


def _peaks(loops: Feedback, pv_scales: Real, mv_scales: Real, count: int) -> list[float]:
    size = len(loops)

    def gains(omega: Real, which: slice) -> Real:
        found = []
        for part in batches(omega, size):
            tracking, effort = closed_responses(loops, part, pv_scales)
            functions = [np.eye(size) - tracking, tracking, effort * (1 / mv_scales[:, None])]
            found.append(largest_singular_value(np.stack(functions[which])))
        return np.concatenate(found, axis=1)

    omega = fine_grid(loops)
    values = gains(omega, slice(count))

    def peak_of(n: int) -> float:
        return peak(lambda at: gains(at, slice(n, n + 1))[0], omega, values[n], 8 if size < 30 else 2)

    return [peak_of(n) for n in range(count)]


def fine_grid(loops: Feedback) -> Real:
    """Frequencies that resolve the closed loop's response."""
    grid, end = significant_band(loops)
    limits = [grid[0] / 1000] if loops.period else [grid[0] / 1000, grid[-1] * 1000]
    points = [grid, np.array(limits)]
    # Where the gain is high, every step is resolved. Beyond, a loop that does not roll off ripples for ever.
    points += [done.omega for done in sweep(loops, grid[: end + 1])]
    allowance = max(200, 20_000 // len(loops) ** 2)
    for done in sweep(loops, grid[end - 1 :], bend=0.02 if len(loops) < 30 else 0.1):
        points.append(done.omega)
        allowance -= 4 * done.rough
        if allowance < 0:
            if longest := sum(delay.max() for delay in loops.delays):
                points.append(np.linspace(max(grid[-1] - 8 * np.pi / longest, grid[0]), grid[-1], 100))
            break
    return np.unique(np.concatenate(points))
