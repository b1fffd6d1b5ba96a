"""The generalised Nyquist criterion, with exact dead time.

With P unstable poles and m integrators in plant and controller, the closed loop has

    Z = P + m/2 − Δ arg det(I + CG) / π

unstable poles, where ω runs from just above 0 to infinity, or to the Nyquist frequency at a period.
"""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from loopwright.design.linear.feedback import RAY, Feedback
from loopwright.design.linear.matrices import (
    Mask,
    Real,
    batches,
    identity,
    inverse,
    log_determinant,
    radius_below,
    subdivided,
)
from loopwright.design.linear.sweep import Pass, first_grid, sweep

_DECADES = 10.0 ** np.arange(14)
_MOST_PASSES = 20  # by then a step is as narrow as a float can tell
_Answer = TypeVar("_Answer")


class Unstable(Exception):
    """Ends the count early, with the reason."""


def _remembered(question: Callable[[Feedback], _Answer]) -> Callable[[Feedback], _Answer]:
    """Stability, integrity, the peaks and the margins all ask the same of the same loops."""
    answers: WeakKeyDictionary[Feedback, _Answer] = WeakKeyDictionary()

    @wraps(question)
    def answer(loops: Feedback) -> _Answer:
        if loops not in answers:
            answers[loops] = question(loops)
        return answers[loops]

    return answer


@_remembered
def instability(loops: Feedback) -> str | None:
    """Why the closed loop is not stable, or None if it is."""
    try:
        count = _unstable_closed_poles(loops)
    except Unstable as reason:
        return str(reason)
    except np.linalg.LinAlgError:
        return "the closed loop has a pole on the edge of stability"
    return f"the closed loop has {count} unstable pole{'s' * (count != 1)}" if count else None


@_remembered
def significant_band(loops: Feedback) -> tuple[Real, int]:
    """A first grid over all that matters, and the index from which the loop's gain stays below 1."""
    low = _settled_frequency(loops)
    grid = first_grid(loops, low, np.pi / loops.period if loops.period else _rolled_off_frequency(loops))

    def small(steps: Real) -> Mask:
        start, middle, end = loops.envelope(steps).swapaxes(0, 1)
        return radius_below(np.maximum(start, end) + np.abs(start + end - 2 * middle), 1.0)

    steps = subdivided(grid[:-1], grid[1:], 2)
    large = ~np.concatenate([small(batch) for batch in batches(steps, len(loops))])
    return grid, int(np.flatnonzero(large).max(initial=0)) + 1


@_remembered
def band_passes(loops: Feedback) -> list[Pass]:
    """The sweep up to where the loop's gain stays below 1, with every step resolved."""
    grid, end = significant_band(loops)
    passes, allowance = [], max(20_000, 400_000 // len(loops) ** 2)
    for number, done in enumerate(sweep(loops, grid[: end + 1])):
        passes.append(done)
        allowance -= 4 * done.rough
        if done.rough and number == _MOST_PASSES:
            raise Unstable("the closed loop has a pole on the edge of stability")
        if allowance < 0:
            raise Unstable("the loop's gain stays high through thousands of turns of its dead time")
    return passes


def _unstable_closed_poles(loops: Feedback) -> int:
    grid, end = significant_band(loops)
    turn = sum(done.turn for done in band_passes(loops))
    if not (loops.period and end == len(grid) - 1):
        # From here on no eigenvalue of CG can reach −1, so each unwinds by the short way.
        controller, plant = loops(RAY * grid[end : end + 1])
        turn -= float(np.angle(1 + np.linalg.eigvals(controller @ plant)).sum())
    return round(loops.unstable_poles + loops.integrators / 2 - turn / np.pi)


def _settled_frequency(loops: Feedback) -> float:
    """A frequency below every pole, open or closed, but those at the origin.

    There s^m det(I + CG) has come to rest. If it never does, a closed-loop pole is at the origin.
    """
    for omega in (0.1 / loops.time_constants.max() / _DECADES).reshape(-1, 2):
        s = 1j * np.array([*omega, omega[-1] / 10])
        controller, plant = loops(s)
        difference = identity(len(loops)) + controller @ plant
        level = log_determinant(difference) + loops.integrators * np.log(s.imag)
        if (level.real == -np.inf).any():
            break
        drift = level[1:] - level[:-1]
        drift.imag = (drift.imag + np.pi) % (2 * np.pi) - np.pi
        sensitivity = np.abs(inverse(difference)) @ np.abs(controller) @ np.abs(plant)
        settled = (np.abs(drift) < 0.1) & radius_below(sensitivity[1:], 1e13)  # else it rests on rounding
        if settled.any():
            return float(omega[settled.argmax()])
    raise Unstable(
        "the closed loop has a pole at the origin, so it drifts: an integrator gets no feedback, "
        "or the loops cannot move their pvs independently"
    )


def _rolled_off_frequency(loops: Feedback) -> float:
    """A frequency above every corner, beyond which the loop's gain stays below 1."""
    omega = 100 / loops.time_constants.min() * _DECADES
    small = radius_below(loops.envelope(omega), 1.0)
    if small[-1]:
        return float(omega[np.flatnonzero(~small).max(initial=-1) + 1])
    raise Unstable(
        "the loop's gain does not fall below 1 at high frequency, so the least delay makes it unstable; "
        "lower kp, or filter the derivative"
    )
