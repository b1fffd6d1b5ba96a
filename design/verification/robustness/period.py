"""`period_limits`: the longest scan period at which a tuning stays robust, and at which it stays stable."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from loopwright.config import InputError, Plant, Refusal, Tuning
from loopwright.design.linear.feedback import Feedback
from loopwright.design.verification.integrity import integrity
from loopwright.design.verification.nyquist_stability import instability, significant_band
from loopwright.design.verification.sensitivity import sensitivity_peak
from loopwright.design.verification.verdict import LONGEST_PERIOD, SHORTEST_PERIOD, scales, stable_loops

_MS_GROWTH = 1.2
_PERIOD_FACTOR = 1.5
_MAX_INTEGRITY_LOOPS = 8


@dataclass(frozen=True)
class PeriodLimits:
    """The longest scan periods for a tuning: the result of ``period_limits``.

    Periods are found to 1 %, on the safe side. They are infinite if no period fails, and 0 if all do.
    """

    safe: float
    """The longest period, in seconds, that keeps Ms within ``max_ms``, and integrity if that is checked."""
    stable: float
    """The longest period, in seconds, at which the loops are stable."""
    max_ms: float
    """The limit on Ms (peak sensitivity) that defines ``safe``."""
    keeps_integrity: bool
    """Whether ``safe`` also keeps integrity: true for up to 8 loops that have it in continuous time."""


def period_limits(
    plant: Plant,
    tuning: Tuning,
    *,
    max_ms: float | None = None,
    filters: Mapping[str, float] | None = None,
    progress: Callable[[float], None] | None = None,
) -> PeriodLimits:
    """Find the longest scan period that is safe, and the longest that is stable.

    Periods are tried upwards by factors of 1.5. Each limit is at the first failure: a longer period that
    happens to pass again does not count.

    Parameters
    ----------
    plant
        The model to test on.
    tuning
        The tuning.
    max_ms
        The highest Ms (peak sensitivity) that is safe. The default is 1.2 times Ms in continuous time.
    filters
        The time constant of each loop's pv filter, in seconds, by pv.
    progress
        Called with each period that is tried, in seconds.

    Returns
    -------
    PeriodLimits
        The two periods.

    Raises
    ------
    InputError
        If the tuning does not fit the plant, or an argument is out of range.
    Refusal
        If the tuning is unstable in continuous time, or the model has only gains.

    Examples
    --------
    >>> from loopwright.config import load_plant
    >>> loops = [dict(pv="y1", mv="u1", kp=0.375, ti=8.29), dict(pv="y2", mv="u2", kp=-0.0754, ti=23.6)]
    >>> limits = period_limits(load_plant("wood-berry"), Tuning(format=1, time_unit="min", loops=loops))
    >>> round(limits.safe, -1), round(limits.stable, -1)
    (20.0, 110.0)
    """
    if max_ms is not None and not 1 <= max_ms < math.inf:
        raise InputError(f"the limit on Ms must be 1 or more, not {max_ms:g}")
    loops, pv_scales = stable_loops(plant, tuning, None, filters), scales(plant, tuning)[0]
    limit = max_ms or _MS_GROWTH * sensitivity_peak(loops, pv_scales)

    def has_integrity(period: float | None) -> bool:
        return (
            integrity(_at_period(loops, period) if period else loops, _MAX_INTEGRITY_LOOPS).fails_in_manual
            is None
        )

    @cache
    def stable(period: float) -> bool:
        if progress:
            progress(period)
        try:
            return instability(_at_period(loops, period)) is None
        except Refusal:  # the plant runs away within one period
            return False

    def robust(period: float) -> bool:
        return stable(period) and sensitivity_peak(_at_period(loops, period), pv_scales) <= limit

    grid, end = significant_band(loops)
    # Start with a period that is short for the loops' bandwidth, and for any resonance that could alias.
    start = 0.3 / max(grid[end], np.abs(loops.plant.poles.imag).max(initial=0))
    longest_stable = _first_failure(stable, start, LONGEST_PERIOD)
    safe = _first_failure(robust, min(start, longest_stable / 8), longest_stable)
    keeps = len(loops) <= _MAX_INTEGRITY_LOOPS and has_integrity(None)
    if keeps and safe and not has_integrity(min(safe, LONGEST_PERIOD)):
        safe = _first_failure(has_integrity, min(start, safe / 2), safe)
    return PeriodLimits(min(safe, longest_stable), longest_stable, limit, keeps)


def _at_period(loops: Feedback, period: float) -> Feedback:
    return replace(loops, controller=replace(loops.controller, period=period)).with_plant(loops.plant)


def _first_failure(passes: Callable[[float], bool], start: float, stop: float) -> float:
    """The longest period before the first that fails; infinite if none up to `stop` does."""
    stop = min(stop, LONGEST_PERIOD)
    good = max(min(start, stop), SHORTEST_PERIOD)
    while not passes(good):
        if (good := good / 8) < SHORTEST_PERIOD:
            return 0.0
    while good < stop and passes(bad := min(good * _PERIOD_FACTOR, stop)):
        good = bad
    if good >= stop:
        return math.inf
    while bad > 1.01 * good:
        middle = math.sqrt(good * bad)
        good, bad = (middle, bad) if passes(middle) else (good, middle)
    return float(good)
