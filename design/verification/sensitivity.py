"""The sensitivity functions S, T and CS, and their peaks over frequency: Ms, Mt and Ks."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from loopwright.design.linear.feedback import Feedback
from loopwright.design.linear.frequencies import subdivided
from loopwright.design.linear.matrices import (
    Complex,
    Real,
    batches,
    identity,
    largest_singular_value,
    product,
    solve,
)
from loopwright.design.linear.sweep import sweep
from loopwright.design.verification.nyquist_stability import band_passes, significant_band

NEAR_AXIS = 1j - 1e-12  # never exactly on an undamped pole


def peak(function: Callable[[Real], Real], omega: Real, values: Real, maxima: int) -> float:
    """The largest value of a function of frequency, found by closing in on its highest local maxima."""
    return _several_peaks(lambda points, _: function(points), omega, values[None], maxima)[0]


def _several_peaks(
    functions: Callable[[Real, NDArray[np.intp]], Real], omega: Real, values: Real, maxima: int
) -> list[float]:
    """`peak` for each row of `values`, in step. `functions` is told which row each frequency is for."""
    highest = [_highest_maxima(each, maxima) for each in values]
    tops, rows_of = (
        np.concatenate(highest),
        np.repeat(np.arange(len(values)), [len(each) for each in highest]),
    )
    low, high = omega[np.maximum(tops - 1, 0)], omega[np.minimum(tops + 1, len(omega) - 1)]
    best, each = values.max(axis=1), np.arange(len(tops))
    for _ in range(4):
        points = subdivided(low, high, 8)
        found = functions(points.ravel(), rows_of.repeat(9)).reshape(points.shape)
        at = found.argmax(axis=1)
        np.maximum.at(best, rows_of, found[each, at])
        low, high = points[each, np.maximum(at - 1, 0)], points[each, np.minimum(at + 1, 8)]
    return [float(value) for value in best]


def _highest_maxima(values: Real, count: int) -> NDArray[np.intp]:
    around = np.concatenate([[-np.inf], values, [-np.inf]])
    tops = np.flatnonzero((values >= around[:-2]) & (values >= around[2:]))
    return tops[np.argsort(-values[tops])[:count]]


def closed_responses(loops: Feedback, omega: Real, pv_scales: Real) -> tuple[Complex, Complex]:
    """T = GC(I + GC)⁻¹, scaled, and CS from the scaled errors to the mvs."""
    size = len(loops)
    controller, plant = loops(NEAR_AXIS * omega)
    effort = solve(identity(size) + product(controller, plant), controller[..., :size]) * pv_scales
    return product(plant[:, :size], effort) * (1 / pv_scales[:, None]), effort


def sensitivity_peaks(loops: Feedback, pv_scales: Real, mv_scales: Real) -> tuple[float, float, float]:
    """Return Ms, Mt and Ks of stable loops: the peaks of σ̄ of S = (I + GC)⁻¹, T = I − S and CS, scaled.

    An mv with a scale of infinity is left out of Ks.
    """
    ms, mt, *ks = _peaks(loops, pv_scales, mv_scales, 2 if loops.controller.is_improper else 3)
    return ms, mt, ks[0] if ks else np.inf


def sensitivity_peak(loops: Feedback, pv_scales: Real) -> float:
    """Return Ms alone."""
    return _peaks(loops, pv_scales, np.ones(len(loops)), 1)[0]


def _peaks(loops: Feedback, pv_scales: Real, mv_scales: Real, count: int) -> list[float]:
    size = len(loops)

    def matrices(omega: Real) -> Complex:
        tracking, effort = closed_responses(loops, omega, pv_scales)
        return np.array([identity(size) - tracking, tracking, effort * (1 / mv_scales[:, None])][:count])

    def gains(omega: Real, which: NDArray[np.intp]) -> Real:
        parts = zip(batches(omega, size), batches(which, size), strict=True)
        chosen = (matrices(points)[rows, np.arange(len(points))] for points, rows in parts)
        return np.concatenate([largest_singular_value(each) for each in chosen])

    omega = fine_grid(loops)
    values = np.concatenate([largest_singular_value(matrices(part)) for part in batches(omega, size)], axis=1)
    return _several_peaks(gains, omega, values, 8 if size < 30 else 2)


def fine_grid(loops: Feedback) -> Real:
    """Frequencies that resolve the closed loop's response."""
    grid, end = significant_band(loops)
    limits = [grid[0] / 1000] if loops.period else [grid[0] / 1000, grid[-1] * 1000]
    points = [grid, np.array(limits)]
    # Where the gain is high, every step is resolved. Beyond, the ripple of a dead time may never end.
    points += [each_pass.omega for each_pass in band_passes(loops)]
    budget = max(200, 20_000 // len(loops) ** 2)
    for each_pass in sweep(loops, grid[end - 1 :], bend=0.02 if len(loops) < 30 else 0.1):
        points.append(each_pass.omega)
        budget -= 4 * each_pass.unresolved
        if budget < 0:
            if longest := sum(delay.max() for delay in loops.delays):
                points.append(np.linspace(max(grid[-1] - 8 * np.pi / longest, grid[0]), grid[-1], 100))
            break
    return np.unique(np.concatenate(points))


def input_complementary(loops: Feedback, omega: Real) -> Complex:
    """Return (I + CG)⁻¹ CG, the complementary sensitivity at the mvs."""
    controller, plant = loops(NEAR_AXIS * omega)
    gain = product(controller, plant)
    return solve(identity(len(loops)) + gain, gain)
