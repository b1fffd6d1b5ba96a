"""How slowly a tuning may be scanned."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from loopwright.config import InputError, Plant, Refusal, Tuning
from loopwright.design.linear.feedback import Feedback
from loopwright.design.verification.integrity import integrity
from loopwright.design.verification.peaks import sensitivity_peak
from loopwright.design.verification.stability import instability, significant_band
from loopwright.design.verification.verdict import LONGEST_PERIOD, SHORTEST_PERIOD, scales, stable_loops

_MS_GROWTH = 1.2
_STRIDE = 1.5
_MOST_LOOPS_FOR_INTEGRITY = 8


@dataclass(frozen=True)
class PeriodLimits:
    """In seconds, to 1%, rounded down. Infinite where no period fails, and 0 where all do."""

    safe: float  # stable, with ms within `max_ms`, and with integrity if `keeps_integrity`
    stable: float
    max_ms: float
    keeps_integrity: bool  # true where the tuning has it in continuous time, up to 8 loops


def period_limits(
    plant: Plant,
    tuning: Tuning,
    *,
    max_ms: float | None = None,
    filters: Mapping[str, float] | None = None,
    progress: Callable[[float], None] | None = None,
) -> PeriodLimits:
    """The longest scan period that is safe, and the longest that is stable.

    `max_ms` is by default a fifth above ms in continuous time. Periods are tried upwards in steps of 1.5,
    and each limit is the first failure met: a longer period that happens to pass again does not count.
    `progress` is told each period tried.

    >>> from loopwright.config import load_plant
    >>> loops = [dict(pv="y1", mv="u1", kp=0.375, ti=8.29), dict(pv="y2", mv="u2", kp=-0.0754, ti=23.6)]
    >>> limits = period_limits(load_plant("wood-berry"), Tuning(format=1, time_unit="min", loops=loops))
    >>> round(limits.safe, -1), round(limits.stable, -1)
    (20.0, 110.0)
    """
    if max_ms is not None and not 1 <= max_ms < math.inf:
        raise InputError(f"the limit on ms must be 1 or more, not {max_ms:g}")
    loops, pv_scales = stable_loops(plant, tuning, None, filters), scales(plant, tuning)[0]
    limit = max_ms or _MS_GROWTH * sensitivity_peak(loops, pv_scales)

    def whole(loops: Feedback) -> bool:
        return integrity(loops, _MOST_LOOPS_FOR_INTEGRITY).fails_in_manual is None

    @cache
    def stable(period: float) -> bool:
        if progress:
            progress(period)
        try:
            return instability(_scanned(loops, period)) is None
        except Refusal:  # the plant runs away within one period
            return False

    def robust(period: float) -> bool:
        return stable(period) and sensitivity_peak(_scanned(loops, period), pv_scales) <= limit

    grid, end = significant_band(loops)
    # Short against the fastest the loops respond, and against any resonance that a scan could alias.
    start = 0.3 / max(grid[end], np.abs(loops.plant.poles.imag).max(initial=0))
    longest_stable = _first_failure(stable, start, LONGEST_PERIOD)
    safe = _first_failure(robust, min(start, longest_stable / 8), longest_stable)
    keeps = len(loops) <= _MOST_LOOPS_FOR_INTEGRITY and whole(loops)
    if keeps and safe and not whole(_scanned(loops, min(safe, LONGEST_PERIOD))):
        safe = _first_failure(lambda period: whole(_scanned(loops, period)), min(start, safe / 2), safe)
    return PeriodLimits(min(safe, longest_stable), longest_stable, limit, keeps)


def _scanned(loops: Feedback, period: float) -> Feedback:
    return replace(loops, controller=replace(loops.controller, period=period)).on(loops.plant)


def _first_failure(passes: Callable[[float], bool], start: float, stop: float) -> float:
    """The longest period before the first that fails; infinite if none up to `stop` does."""
    stop = min(stop, LONGEST_PERIOD)
    good = max(min(start, stop), SHORTEST_PERIOD)
    while not passes(good):
        if (good := good / 8) < SHORTEST_PERIOD:
            return 0.0
    while good < stop and passes(bad := min(good * _STRIDE, stop)):
        good = bad
    if good >= stop:
        return math.inf
    while bad > 1.01 * good:
        middle = math.sqrt(good * bad)
        good, bad = (middle, bad) if passes(middle) else (good, middle)
    return float(good)
