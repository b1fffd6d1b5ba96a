"""The loops' settings, gathered into arrays."""

from collections.abc import Mapping
from math import inf, isfinite, nan

import numpy as np

from loopwright.config import Loop, Tuning
from loopwright.runtime.control.arrays import Values

_UNLIMITED = (-inf, inf)
_RECOVERY = 0.01  # of the span between the limits: in a second, and at most in one scan
_TOLERANCE = 0.001  # of that span


class Settings:
    """What the site file says of each loop. It never changes; a reload makes a new one."""

    def __init__(self, tuning: Tuning, loops: Mapping[str, Loop], period: float) -> None:
        self.period = period
        self.position = {gains.pv: n for n, gains in enumerate(tuning.loops)}
        self.names = tuple(self.position)
        default = Loop()
        self.loops = tuple(loops.get(name, default) for name in self.names)

        cascades = [(n, self.position[gains.mv]) for n, gains in enumerate(tuning.loops) if gains.cascade]
        self.outer = np.array([outer for outer, _ in cascades], np.intp)
        self.inner = np.array([inner for _, inner in cascades], np.intp)

        self.low, self.high = self._bounds("limits")
        span = np.array([width if isfinite(width) else 0.0 for width in self.high - self.low])
        self.rate = self.column("rate", inf)
        recovery = self.column("recovery_rate", _RECOVERY * span / max(period, 1.0))
        self.recovery_rate = np.minimum(recovery, self.rate)
        self.readback_tolerance = self.column("readback_tolerance", _TOLERANCE * span)

        self.setpoint_low, self.setpoint_high = self._bounds("setpoint_limits")
        self.setpoint_rate = self.column("setpoint_rate", inf)
        self.tracks_pv = self.column("setpoint_tracks_pv") > 0

        self.filter = self.column("filter")
        self.deadband = self.column("deadband")
        self.safe_output = self.column("safe_output")
        self.latch = self.column("latch") > 0

        # A scan skips the features that no loop uses.
        self.any_rate = bool(np.isfinite(self.rate).any())
        self.any_ramp = bool(np.isfinite(self.setpoint_rate).any())
        self.any_filter = bool(self.filter.any())
        self.any_deadband = bool(self.deadband.any())

    def column(self, key: str, default: float | Values = nan) -> Values:
        given = np.array([getattr(loop, key) for loop in self.loops], float)
        return np.where(np.isnan(given), default, given)

    def _bounds(self, key: str) -> tuple[Values, Values]:
        low, high = np.array([getattr(loop, key) or _UNLIMITED for loop in self.loops]).T.copy()
        return low, high
