"""The stability test: the generalised Nyquist criterion, with exact dead time.

With P unstable poles and m integrators in plant and controller, the closed loop has

    Z = P + m/2 − Δ arg det(I + CG) / π

unstable poles, where ω runs from just above 0 to infinity, or to the Nyquist frequency at a scan period.
`instability` is the entry point, and `linear/sweep.py` follows the phase.
"""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from loopwright.design.linear.feedback import CONTOUR, Feedback
from loopwright.design.linear.frequencies import corner_band, subdivided
from loopwright.design.linear.matrices import (
    Mask,
    Real,
    batches,
    identity,
    inverse,
    log_determinant,
    radius_below,
)
from loopwright.design.linear.sweep import SweepPass, first_grid, sweep

_DECADES = 10.0 ** np.arange(14)
_MAX_PASSES = 20  # by then a step is at the resolution of a float
_MARGINAL = "the closed loop has a pole on the edge of stability"
_Result = TypeVar("_Result")


class _Unstable(Exception):
    """Ends the count early, with the reason."""


def _cached(function: Callable[[Feedback], _Result]) -> Callable[[Feedback], _Result]:
    """Cache a result while its loops exist: stability, integrity, peaks and margins all reuse it."""
    results: WeakKeyDictionary[Feedback, _Result] = WeakKeyDictionary()

    @wraps(function)
    def wrapper(loops: Feedback) -> _Result:
        if loops not in results:
            results[loops] = function(loops)
        return results[loops]

    return wrapper


@_cached
def instability(loops: Feedback) -> str | None:
    """Why the closed loop is not stable, or None if it is."""
    try:
        count = _unstable_closed_poles(loops)
    except _Unstable as reason:
        return str(reason)
    except np.linalg.LinAlgError:
        return _MARGINAL
    return f"the closed loop has {count} unstable pole{'s' * (count != 1)}" if count else None


@_cached
def significant_band(loops: Feedback) -> tuple[Real, int]:
    """Return a coarse grid over the band that matters, and the index from which the loop gain is below 1."""
    low = _settled_frequency(loops)
    grid = first_grid(loops, low, np.pi / loops.period if loops.period else _rolled_off_frequency(loops))

    def small(steps: Real) -> Mask:
        start, middle, end = loops.envelope(steps).swapaxes(0, 1)
        return radius_below(np.maximum(start, end) + np.abs(start + end - 2 * middle), 1.0)

    steps = subdivided(grid[:-1], grid[1:], 2)
    large = ~np.concatenate([small(batch) for batch in batches(steps, len(loops))])
    return grid, int(np.flatnonzero(large).max(initial=0)) + 1


@_cached
def band_passes(loops: Feedback) -> list[SweepPass]:
    """The sweep up to where the loop's gain stays below 1, with every step resolved."""
    grid, end = significant_band(loops)
    passes, budget = [], max(20_000, 400_000 // len(loops) ** 2)
    for number, each_pass in enumerate(sweep(loops, grid[: end + 1])):
        passes.append(each_pass)
        budget -= 4 * each_pass.unresolved
        if each_pass.unresolved and number == _MAX_PASSES:
            raise _Unstable(_MARGINAL)
        if budget < 0:
            raise _Unstable("the loop gain stays high where dead time adds many turns of phase; lower kp")
    return passes


def _unstable_closed_poles(loops: Feedback) -> int:
    grid, end = significant_band(loops)
    turn = sum(each_pass.turn for each_pass in band_passes(loops))
    if not (loops.period and end == len(grid) - 1):
        # From here on no eigenvalue of CG can reach −1, so each unwinds by the short way.
        controller, plant = loops(CONTOUR * grid[end : end + 1])
        turn -= float(np.angle(1 + np.linalg.eigvals(controller @ plant)).sum())
    return round(loops.unstable_poles + loops.integrators / 2 - turn / np.pi)


def _settled_frequency(loops: Feedback) -> float:
    """Return a frequency below every open-loop and closed-loop pole, except those at the origin.

    There s^m det(I + CG) is constant. If it never becomes so, a closed-loop pole is at the origin.
    """
    for omega in (corner_band(loops.time_constants, below=10)[0] / _DECADES).reshape(-1, 2):
        s = 1j * np.array([*omega, omega[-1] / 10])
        controller, plant = loops(s)
        difference = identity(len(loops)) + controller @ plant
        level = log_determinant(difference) + loops.integrators * np.log(s.imag)
        if (level.real == -np.inf).any():
            break
        drift = level[1:] - level[:-1]
        drift.imag = (drift.imag + np.pi) % (2 * np.pi) - np.pi
        sensitivity = np.abs(inverse(difference)) @ np.abs(controller) @ np.abs(plant)
        settled = (np.abs(drift) < 0.1) & radius_below(sensitivity[1:], 1e13)  # else rounding decides it
        if settled.any():
            return float(omega[settled.argmax()])
    raise _Unstable(
        "the closed loop has a pole at the origin, so it drifts: an integrator gets no feedback, "
        "or the loops cannot move their pvs independently"
    )


def _rolled_off_frequency(loops: Feedback) -> float:
    """A frequency above every corner, beyond which the loop's gain stays below 1."""
    omega = corner_band(loops.time_constants, above=100)[1] * _DECADES
    small = radius_below(loops.envelope(omega), 1.0)
    if small[-1]:
        return float(omega[np.flatnonzero(~small).max(initial=-1) + 1])
    raise _Unstable(
        "the loop gain does not fall below 1 at high frequency, so any dead time makes it unstable; "
        "lower kp, or filter the derivative"
    )
