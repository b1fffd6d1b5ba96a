"""From the law's increments to outputs: limits, rate limits, anti-windup, and following the field.

Increments add up to a demand, which may lie beyond what the mv can do. Two rules keep it from winding up:

1. The excess decays with the loop's integral time. This is external reset feedback.
2. The excess is never more than what is pushing now: proportional and derivative action, and recent
   cross terms and feed-forward. So the output leaves a limit in the scan in which the error turns.

Rule 2 holds at our own limits at once, and at a rate limit or the field's only when that has lasted.
Noise meets those from both sides in turn, and trimming one side alone would push the output away.
"""

import numpy as np

from loopwright.runtime.control.arrays import Mask, Values, within
from loopwright.runtime.control.law import Pid
from loopwright.runtime.control.readback import MAX_LAG, RecentOutputs
from loopwright.runtime.control.settings import Settings

# The most of an excess that one scan sheds by rule 1, so that one wild readback cannot throw the output.
_FASTEST_RESET = 0.1
_LASTING = 20  # scans in one direction


class Actuators:
    """The mvs. In a scan each one follows, is controlled or is driven; then comes `finish`."""

    def __init__(self, settings: Settings) -> None:
        count = len(settings.names)
        self.settings = settings
        self.tolerance = settings.readback_tolerance
        self.output = np.full(count, np.nan)
        self.saturated = np.zeros(count, bool)
        self._demand = np.full(count, np.nan)
        self._recent_coupling = np.zeros(count)
        self._recent = RecentOutputs(count)
        self._scans_unwritten = np.zeros(count, np.int64)
        self._scans_held = np.zeros(count)  # by a rate limit or the field; signed like the shortfall
        self._last_followed = np.full(count, np.nan)  # the readback, when it last matched our outputs

    def follow(self, readback: Values, idle: Mask, afresh: Mask) -> None:
        """Take up the value in force. An `idle` loop first gives its last write the time to arrive."""
        below, above = self._recent.compare(readback, self.tolerance)
        following = afresh | (idle & (below | above | (self._scans_unwritten > MAX_LAG)))
        self.output = np.where(following, readback, self.output)
        self._recent.restart(following, readback)

    def would_saturate(self, increments: Values) -> Mask:
        demand = self._demand + increments
        beyond: Mask = within(demand, self.settings.low, self.settings.high) != demand
        return beyond | self.saturated

    def control(
        self,
        acting: Mask,
        own: Values,
        coupling: Values | None,
        pid: Pid,
        error: Values,
        readback: Values,
        dt: float,
    ) -> None:
        """Add the increments of each loop's `own` term, and of cross terms and feed-forward."""
        demand = self._demand + own
        if coupling is not None:
            demand += coupling
            self._recent_coupling = (self._recent_coupling * (1 - _reset_share(pid, dt)) + coupling) * acting
        settings = self.settings
        free = self._rate_limited(within(demand, settings.low, settings.high), dt) == demand
        free &= np.abs(readback - self.output) <= self.tolerance
        if (acting & ~free).any():
            output, self._demand = self._restrain(demand, acting, pid, error, readback, dt)
        else:
            output = self._demand = demand
            self.saturated, self._last_followed = np.zeros(len(demand), bool), readback.copy()
            self._scans_held.fill(0.0)
        self.output = np.where(acting, output, self.output)

    def drive(self, driven: Mask, goal: Values, dt: float) -> None:
        """Move towards a manual, a safe or a tracked value."""
        self.output = np.where(driven, self._rate_limited(goal, dt), self.output)

    def rest(self, resting: Mask, written: Mask) -> None:
        """A loop that did not control in this scan will start again from its output."""
        self._demand = np.where(resting, self.output, self._demand)
        self._scans_unwritten = np.where(written, 0, self._scans_unwritten + 1)

    def finish(self) -> None:
        self._recent.record(self.output)

    def _restrain(
        self, demand: Values, acting: Mask, pid: Pid, error: Values, readback: Values, dt: float
    ) -> tuple[Values, Values]:
        """The outputs that the limits allow, and the demand that is left after both rules."""
        limits, field = self._limits(dt), self._field_limits(readback)
        limited = within(demand, *limits)
        self.saturated = acting & (within(limited, *field) != demand)
        demand = self._trimmed(demand, self._firm_limit(limited, field, acting, dt), pid, error, dt)
        output = self._rate_limited(within(demand, *limits), dt)
        return output, demand - _reset_share(pid, dt) * (demand - within(output, *field))

    def _field_limits(self, readback: Values) -> tuple[Values, Values]:
        """Where the field holds the mv. Twice the tolerance keeps the output far enough out to see that."""
        below, above = self._recent.compare(readback, self.tolerance)
        self._last_followed = np.where(below | above, self._last_followed, readback)
        margin = 2 * self.tolerance
        return np.where(above, readback - margin, -np.inf), np.where(below, readback + margin, np.inf)

    def _firm_limit(self, limited: Values, field: tuple[Values, Values], acting: Mask, dt: float) -> Values:
        """What rule 2 measures from. It undoes only our own climb, not a readback that has dropped away."""
        floor, ceiling = np.fmin(field[0], self._last_followed), np.fmax(field[1], self._last_followed)
        reached = within(self._rate_limited(limited, dt), floor, ceiling)
        side = np.where(acting, np.sign(limited - reached), 0.0)
        self._scans_held = side + self._scans_held * (side * self._scans_held > 0)
        return np.where(np.abs(self._scans_held) > _LASTING, reached, limited)

    def _limits(self, dt: float) -> tuple[Values, Values]:
        """The limits, widened for an output that was found outside them and is being ramped back."""
        step = self.settings.recovery_rate * dt
        return np.fmin(self.settings.low, self.output + step), np.fmax(self.settings.high, self.output - step)

    def _rate_limited(self, wanted: Values, dt: float) -> Values:
        if not self.settings.any_rate:
            return wanted
        step = self.settings.rate * dt
        return within(wanted, self.output - step, self.output + step)

    def _trimmed(self, demand: Values, reached: Values, pid: Pid, error: Values, dt: float) -> Values:
        """Rule 2. A loop with no integral action has no windup, and keeps its bias."""
        side = np.sign(demand - reached)
        pushing = side * (pid.kp * error + pid.derivative + self._recent_coupling)
        pulling = np.minimum(side * pid.ki * error * dt, 0.0)
        surplus = side * (demand - reached) - np.maximum(pushing, pulling)
        return np.where((surplus > 0) & (pid.ki != 0), demand - side * surplus, demand)


def _reset_share(pid: Pid, dt: float) -> Values:
    """dt / (ti + dt)"""
    integral = np.abs(pid.ki) * dt
    share: Values = integral / (np.abs(pid.kp) + integral + np.finfo(float).tiny)
    return np.minimum(share, _FASTEST_RESET)
