"""Set points: the targets that were asked for, and the working values that ramp to them."""

import numpy as np

from loopwright.runtime.control.arrays import Mask, Values, within
from loopwright.runtime.control.settings import Settings


class Setpoints:
    """A target is NaN until the loop has been given one, or has seen its pv."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.target = settings.column("setpoint")
        self.working = np.zeros_like(self.target)

    def track(self, pv: Values, measured: Mask, manual: Mask) -> None:
        """Take the pv for a target where there is none yet, and in manual where the loop asks for that."""
        settings = self.settings
        tracking = measured & (np.isnan(self.target) | (manual & settings.tracks_pv))
        np.copyto(self.target, within(pv, settings.setpoint_low, settings.setpoint_high), where=tracking)

    def advance(self, pv: Values, acting: Mask, dt: float) -> Values:
        """Move the working set points, and return their change. A ramp starts from the pv."""
        before = self.working
        self.working = self.target.copy()
        self.working[np.isnan(self.target)] = 0.0  # such a loop does not act, but NaN would spread
        if self.settings.any_ramp:
            start = np.where(acting, before, pv)
            rate = self.settings.setpoint_rate
            step = np.where(acting | np.isinf(rate), rate * dt, 0.0)
            self.working = within(self.working, start - step, start + step)
        return self.working - before
