"""Lead, lag and dead time, for feed-forward and for dynamic cross terms."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from loopwright.runtime.control.arrays import Mask, Values


class LeadLagDelay(Protocol):
    @property
    def lead(self) -> float: ...
    @property
    def lag(self) -> float: ...
    @property
    def delay(self) -> float: ...


class LeadLagDelayBank:
    """Passes increments through (lead s + 1)/(lag s + 1) · exp(-delay s), by backward Euler.

    Δy = (dt (x[k] - y[k-1]) + lead Δx) / (lag + dt),    x: the delayed input
    """

    def __init__(self, shapes: Sequence[LeadLagDelay]) -> None:
        self._lead = np.array([shape.lead for shape in shapes])
        self._lag = np.array([shape.lag for shape in shapes])
        self._line = _DelayLine(np.array([shape.delay for shape in shapes]))
        self._needed = any(shape.lag or shape.delay for shape in shapes)
        self._input, self._delayed, self._output = np.zeros((3, len(shapes)))
        self._live = np.zeros(len(shapes), bool)

    def step(self, increments: Values, live: Mask, frozen: Mask, dt: float) -> Values:
        """Return the output increments. A move waits while its mv is `frozen`, and ends if not `live`."""
        if not self._needed:
            return increments
        if (dropped := self._live & ~live).any():
            self._input[dropped] = self._delayed[dropped] = self._output[dropped] = 0.0
            self._line.clear(dropped)
        self._live = live
        self._input += increments
        delayed = np.where(frozen, self._delayed, self._line.step(self._input, dt))
        numerator = dt * (delayed - self._output) + self._lead * (delayed - self._delayed)
        change: Values = numerator / (self._lag + dt)
        change[frozen] = 0.0
        self._delayed = delayed
        self._output += change
        return change

    @property
    def at_rest(self) -> bool:
        """Whether every move has been delivered, to within rounding."""
        return self._line.settled(self._input) and np.allclose(self._output, self._input, 1e-9, 1e-12)


class _DelayLine:
    """Remembers values with their times, and interpolates: scans need not be evenly spaced."""

    def __init__(self, delays: Values) -> None:
        self._delays = delays
        self._columns = np.arange(len(delays))
        self._times = np.zeros(16)
        self._values = np.zeros((16, len(delays)))
        self._count = 1

    def step(self, values: Values, dt: float) -> Values:
        if self._count == len(self._times):
            self._make_room()
        now = self._times[self._count - 1] + dt
        self._times[self._count], self._values[self._count] = now, values
        self._count += 1

        times = self._times[: self._count]
        then = np.maximum(now - self._delays, times[0])
        after = np.maximum(times.searchsorted(then), 1)
        share = (then - times[after - 1]) / (times[after] - times[after - 1])
        older, newer = self._values[after - 1, self._columns], self._values[after, self._columns]
        delayed: Values = older + share * (newer - older)
        return delayed

    def settled(self, values: Values) -> bool:
        times = self._times[: self._count]
        first = max(int(times.searchsorted(times[-1] - self._delays.max())) - 1, 0)
        return bool((self._values[first : self._count] == values).all())

    def clear(self, columns: Mask) -> None:
        self._values[:, columns] = 0.0

    def _make_room(self) -> None:
        oldest = max(int(self._times.searchsorted(self._times[-1] - self._delays.max())) - 1, 0)
        self._count -= oldest
        spare = self._count + 16
        self._times = np.pad(self._times[oldest:] - self._times[oldest], (0, spare))
        self._values = np.pad(self._values[oldest:], ((0, spare), (0, 0)))
