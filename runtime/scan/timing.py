"""Scan timing: the clock, the deadlines, and the statistics of lateness and overruns."""

import asyncio
import math
from bisect import bisect_left
from dataclasses import dataclass, field
from math import inf

_HOST_DELAY = 0.25  # real seconds


@dataclass(frozen=True)
class Clock:
    """The event loop's monotonic time, `speed` times as fast. The wall clock plays no part."""

    speed: float = 1.0

    def now(self) -> float:
        return asyncio.get_running_loop().time() * self.speed

    @property
    def slack(self) -> float:
        """Process seconds of extra tolerance with --speed, where a brief host delay spans many periods."""
        return _HOST_DELAY * self.speed if self.speed > 1 else 0.0

    def real(self, seconds: float) -> float:
        """Convert process seconds to real seconds."""
        return seconds / self.speed

    async def sleep_until(self, deadline: float) -> None:
        await asyncio.sleep(self.real(deadline - self.now()))


def next_deadline(deadline: float, period: float, started: float, finished: float) -> tuple[float, int]:
    """Return the next deadline on the same grid, and how many were missed. Missed scans are not made up.

    A scan does not follow within half a period of the one before, which would upset the derivative.
    """
    earliest = max(finished, started + period / 2)
    steps = max(math.ceil((earliest - deadline) / period), 1)
    return deadline + steps * period, steps - 1


BUCKETS = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 30.0, 60.0)

# Overruns are counted with a memory of about a hundred scans. The gap between the two is the hysteresis.
_MEMORY = 0.99
_RAISE_AT, _CLEAR_AT = 2.5, 0.5


@dataclass
class Histogram:
    counts: list[int] = field(default_factory=lambda: [0] * (len(BUCKETS) + 1))
    total: float = 0.0

    def add(self, seconds: float) -> None:
        self.counts[bisect_left(BUCKETS, seconds)] += 1
        self.total += seconds


@dataclass
class ScanStatistics:
    """Times are in real seconds. An overrun is a scan that was missed, or went without a device's answer."""

    scans: int = 0
    overruns: int = 0
    late_scans: int = 0  # those that started over half a period late
    overrunning: bool = False
    lateness: Histogram = field(default_factory=Histogram)
    duration: Histogram = field(default_factory=Histogram)
    _recent_overruns: float = 0.0

    def record(self, lateness: float, duration: float, overruns: int, period: float = inf) -> None:
        self.scans += 1
        self.overruns += overruns
        self.late_scans += lateness > period / 2
        self.lateness.add(max(lateness, 0.0))
        self.duration.add(duration)
        self._recent_overruns = self._recent_overruns * _MEMORY + min(overruns, _RAISE_AT + 1)
        self.overrunning = self._recent_overruns > (_CLEAR_AT if self.overrunning else _RAISE_AT)
