"""The inputs of the control law: the pv filter, and the set points with their ramp and pv tracking."""

import numpy as np

from loopwright.runtime.control.arrays import Mask, Values, clip
from loopwright.runtime.control.settings import Settings


class Setpoints:
    """The requested set points (`target`), and the `working` set points that ramp to them.

    A target is NaN until the loop has been given one, or has seen its pv.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.target = settings.column("setpoint")
        self.working = np.zeros_like(self.target)
        self._lead = np.zeros_like(self.target)  # how far a ramp was ahead of its pv when it last moved

    def track(self, pv: Values, measured: Mask, manual: Mask) -> None:
        """Set the target to the pv where there is none yet, and in manual with `setpoint_tracks_pv`."""
        settings = self.settings
        tracking = measured & (np.isnan(self.target) | (manual & settings.tracks_pv))
        np.copyto(self.target, clip(pv, settings.setpoint_low, settings.setpoint_high), where=tracking)

    def advance(self, pv: Values, ramping: Mask, interrupted: Mask, dt: float) -> Values:
        """Move the working set points, and return their change.

        A ramp starts from the pv. An `interrupted` one stands still, but gets no further ahead of the pv.
        """
        before = self.working
        self.working = self.target.copy()
        self.working[np.isnan(self.target)] = 0.0  # such a loop does not act, but NaN would spread
        if self.settings.any_ramp:
            self._lead = np.where(ramping, np.abs(before - pv), self._lead * interrupted)
            start = np.where(ramping, before, clip(before, pv - self._lead, pv + self._lead))
            rate = self.settings.setpoint_rate
            step = np.where(ramping | np.isinf(rate), rate * dt, 0.0)
            self.working = clip(self.working, start - step, start + step)
        return self.working - before


class PvFilter:
    """A first-order low-pass filter, which holds its value through bad samples.

    y[k] = pv[k] + exp(-dt / filter) (y[k-1] - pv[k]),    dt: the time since the last good sample
    """

    def __init__(self, count: int) -> None:
        self.value = np.zeros(count)
        self._age = np.zeros(count)  # of the last good sample, before this scan

    def step(
        self, pv: Values, measured: Mask | None, restarting: Mask | None, settings: Settings, dt: float
    ) -> Values:
        """Take the samples that are `measured` (None: all), and return the change in the values."""
        before = self.value
        self.value = pv.copy() if measured is None else np.where(measured, pv, before)
        if settings.any_filter:
            interval = self._age + dt
            memory = np.exp(-interval / np.maximum(settings.filter, interval / 700))
            self.value += (memory if restarting is None else memory * ~restarting) * (before - self.value)
            if measured is not None:
                self._age = interval * ~measured
        return self.value - before
