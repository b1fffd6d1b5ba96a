"""Peaks over frequency of the sensitivity functions."""

from collections.abc import Callable

import numpy as np

from loopwright.design.feedback import Feedback
from loopwright.design.matrices import Real, batches, largest_singular_value
from loopwright.design.stability import significant_band
from loopwright.design.sweep import sweep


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


def sensitivity_peaks(loops: Feedback, pv_scales: Real, mv_scales: Real) -> tuple[float, float, float]:
    """ms, mt and ks of stable loops: the peaks of σ̄ of S = (I + GC)⁻¹, T = I − S and CS, scaled.

    An mv with a scale of infinity is left out of ks.
    """
    size = len(loops)

    def gains(omega: Real, which: slice) -> Real:
        found = []
        for part in batches(omega, size):
            controller, plant = loops((1j - 1e-12) * part)  # never exactly on an undamped pole
            effort = np.linalg.solve(np.eye(size) + controller @ plant, controller[..., :size]) * pv_scales
            tracking = plant[:, :size] @ effort / pv_scales[:, None]
            functions = [np.eye(size) - tracking, tracking, effort * (1 / mv_scales[:, None])]
            found.append(largest_singular_value(np.stack(functions[which])))
        return np.concatenate(found, axis=1)

    omega = _fine_grid(loops)
    values = gains(omega, slice(3))

    def peak_of(n: int) -> float:
        return peak(lambda at: gains(at, slice(n, n + 1))[0], omega, values[n], 8 if size < 30 else 2)

    return peak_of(0), peak_of(1), np.inf if loops.controller.is_improper else peak_of(2)


def _fine_grid(loops: Feedback) -> Real:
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
