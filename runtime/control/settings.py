"""The loops' settings, gathered into arrays."""

from collections.abc import Mapping
from math import inf, isfinite, nan

import numpy as np

from loopwright.config import Loop, Tuning
from loopwright.runtime.control.arrays import Values

_UNLIMITED = (-inf, inf)
_RECOVERY = 0.01  # of the span between the limits: in a second, and at most in one scan
_TOLERANCE = 0.001  # of that span
_POSITION_ERROR = 0.05  # of the mv's range: a position transmitter's offset, and the valve's dead band
_RIDE_THROUGH = 2  # bad samples in a row


class Settings:
    """Each loop's keys from the site file, with their defaults. A reload makes a new one."""

    def __init__(
        self, tuning: Tuning, loops: Mapping[str, Loop], period: float, mv_spans: Mapping[str, float]
    ) -> None:
        self.period, self.mv_spans = period, mv_spans
        self.position = {gains.pv: n for n, gains in enumerate(tuning.loops)}
        self.names = tuple(self.position)
        default = Loop()
        self.loops = tuple(loops.get(name, default) for name in self.names)

        cascades = [(n, self.position[gains.mv]) for n, gains in enumerate(tuning.loops) if gains.cascade]
        self.outer = np.array([outer for outer, _ in cascades], np.intp)
        self.inner = np.array([inner for _, inner in cascades], np.intp)
        self.innermost = np.arange(len(self.names))  # the loop that moves the valve
        for _ in cascades:
            self.innermost[self.outer] = self.innermost[self.inner]

        self.low, self.high = self._bounds("limits")
        span = np.array([width if isfinite(width) else 0.0 for width in self.high - self.low])
        self.rate = self.column("rate", inf)
        self.recovery_share = _RECOVERY / max(period, 1.0)
        self.recovery_rate = np.minimum(self.column("recovery_rate", self.recovery_share * span), self.rate)
        self.bias = self.column("bias")

        self.mv_tolerance = _TOLERANCE * span
        self.readback_tolerance = self.column("readback_tolerance", self.mv_tolerance)
        self.readback_lag = self.column("readback_lag")
        self.reads_position = np.array([loop.readback is not None for loop in self.loops])
        unstated = self.reads_position & np.isnan(self.column("readback_tolerance"))
        travel = np.fmax([mv_spans.get(gains.mv, nan) for gains in tuning.loops], span)
        self.position_error = _POSITION_ERROR * travel * unstated

        self.write_deadband = self.column("write_deadband", 0.0)
        self.write_interval = self.column("write_interval", 0.0)

        self.setpoint_low, self.setpoint_high = self._bounds("setpoint_limits")
        self.setpoint_rate = self.column("setpoint_rate", inf)
        self.tracks_pv = self.column("setpoint_tracks_pv") > 0

        self.filter = self.column("filter")
        self.deadband = self.column("deadband")
        self.safe_output = self.column("safe_output")
        self.has_safe_output = np.isfinite(self.safe_output)
        scans = self.column("ride_through", _RIDE_THROUGH * period) / period
        self.ride_through = np.minimum(scans + 1e-9, 1e9).astype(np.int64)
        self.latch = self.column("latch") > 0

        # A scan skips the features that no loop uses.
        self.any_rate = bool(np.isfinite(self.rate).any())
        self.any_ramp = bool(np.isfinite(self.setpoint_rate).any())
        self.any_position = bool(self.reads_position.any())
        self.any_lag = self.any_position or bool((self.readback_lag > 0).any())
        self.any_throttle = bool(self.write_deadband.any() or self.write_interval.any())
        self.any_filter = bool(self.filter.any())
        self.any_deadband = bool(self.deadband.any())

    def column(self, key: str, default: float | Values = nan) -> Values:
        given = np.array([getattr(loop, key) for loop in self.loops], float)
        return np.where(np.isnan(given), default, given)

    def _bounds(self, key: str) -> tuple[Values, Values]:
        low, high = np.array([getattr(loop, key) or _UNLIMITED for loop in self.loops]).T.copy()
        return low, high
