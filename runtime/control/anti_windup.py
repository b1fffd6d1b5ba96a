"""From the law's increments to the outputs: limits, rate limits, anti-windup and bumpless transfer.

The increments add up to the demand v. The output u is v, limited to `limits` and then to `rate`. The PLC or
the valve may limit it further, to the achieved output ua; that *external* limit is detected from the
readback. While v and ua differ, the loop is saturated, and two mechanisms prevent integral windup:

1. Back-calculation, with the integral time as its tracking time (external reset feedback):

       v <- v - alpha (v - ua),    alpha = min(dt / (Ti + dt), 0.1)

2. Clamping. At the upper limit, while the error drives the output upwards (the lower limit is the mirror
   image):

       v - limit <= kp e + D + (recent cross-term and feed-forward moves)

   So the output leaves its limit, at the latest, in the scan in which the error changes sign.

Clamping applies at once at the loop's own limits. At a rate limit or an external limit it applies only after
20 scans in one direction: noise meets those from both sides in turn, and clamping one side alone would make
the output drift.
"""

import numpy as np

from loopwright.runtime.control.arrays import TINY, Mask, Values, clip, every
from loopwright.runtime.control.law import ControlLaw, Deviation, Shortfall
from loopwright.runtime.control.readback import Readbacks
from loopwright.runtime.control.settings import Settings

_MAX_TRACKING_GAIN = 0.1  # the cap on alpha, so that one wild readback cannot throw the output
_CLAMP_DELAY = 20  # scans at a rate limit or an external limit, in one direction
_FADE_TIME = 3.0  # integral times at a limit, after which a loop's cross terms have faded out
_VALVE_LAG = 2.0  # integral times: a valve that is slower than this winds the loop up
_SLOW_VALVE = 120.0  # seconds: the lag allowed where there is no integral time to go by


class OutputLimiter:
    """The loops' demands and outputs.

    In a scan, each output is moved by the law (`control`), is moved to a given value (`drive`), or is set to
    track its readback. `finish` ends the scan.
    """

    def __init__(self, settings: Settings, law: ControlLaw, readbacks: Readbacks) -> None:
        count = len(settings.names)
        self.output = np.full(count, np.nan)
        self._throttle: WriteThrottle | None = None
        self.configure(settings, law)
        self.saturated = np.zeros(count, bool)
        self.shortfall = Shortfall(np.zeros(count), np.zeros(count), np.zeros(count, bool))
        self._readbacks = readbacks
        self._demand = np.full(count, np.nan)
        self._recent_coupling = np.zeros(count)
        self._scans_held = np.zeros(count)  # at a rate limit or an external one; signed like v - ua
        self._last_followed = np.full(count, np.nan)  # the readback, when it last matched the outputs
        self._external: tuple[Values, Values] | None = None  # the external limits, if any is active
        self._integral_sign = np.zeros(count)
        self._saturated_for = np.zeros(count)
        self._last_shortfall, self._external_shortfall = np.zeros((2, count))
        # Bumpless transfer: what is added to the demand for now, and how fast that decays.
        self._offset, self._offset_rate = np.zeros((2, count))
        self.recovering = False

    def configure(self, settings: Settings, law: ControlLaw, retuned: Mask | None = None) -> None:
        self.settings, self._law, self._retuned = settings, law, retuned
        if settings.any_throttle:  # once made it stays, as it may be holding an output back
            self._throttle = self._throttle or WriteThrottle(len(settings.names))
        ti, stated = law.pid.ti, ~np.isnan(settings.readback_lag)
        ti = np.where(np.isinf(ti), 0.0, ti)
        lag = np.where(ti > 0, _VALVE_LAG * ti, _SLOW_VALVE) * settings.reads_position
        self._lag = np.where(stated, settings.readback_lag, lag)
        self._idle_lag = np.where(stated, settings.readback_lag, _SLOW_VALVE * settings.reads_position)
        # With a short integral time, the shortfall jumps to the whole error on reaching a limit. Taking back
        # that much of a cross term's proportional move would bump the other loop.
        self._take_back = np.minimum(law.pid.ti * _MAX_TRACKING_GAIN / settings.period, 1.0)
        self._fade_time = np.maximum(_FADE_TIME * ti, _CLAMP_DELAY * settings.period)

    @property
    def sent(self) -> Values:
        """The outputs to write. A write interval or a write deadband can hold them behind `output`."""
        if self._throttle is None:
            return self.output
        return np.where(np.isnan(self._throttle.held), self.output, self._throttle.held)

    def drop_unsent(self, loops: Mask | int) -> None:
        """Discard the moves that the write throttle is holding back, for loops that stop controlling."""
        if self._throttle:
            self.output[loops] = self.sent[loops]
            self._throttle.held[loops] = np.nan

    def measure_shortfall(
        self, own: Values, deviation: Deviation, auto: Mask, moving: Mask, dt: float
    ) -> None:
        """Update `shortfall`: the part of each error that a limit keeps the mv from acting on.

            shortfall = (v - ua) / kp,    kept between 0 and e

        Cross terms and the outer loops of cascades use it. `own` are this scan's PID increments.
        """
        settings, law, error = self.settings, self._law, deviation.error
        demand = self._demand + own
        wanted = clip(demand, settings.low, settings.high) + self._offset
        output = np.where(moving, self._rate_limited(wanted, dt), self.output)
        total = internal = law.equivalent_error(demand - output, error)
        if self._external or self._external_shortfall.any():
            if self._external:
                total = law.equivalent_error(demand - clip(output, *self._external), error)
            # An external limit is detected late. Taking back the cross terms' moves at once would be a bump.
            step = np.abs(deviation.setpoint_change - deviation.pv_change) + np.abs(
                error
            ) * self._tracking_gain(dt)
            before = self._external_shortfall
            self._external_shortfall = np.where(
                auto, clip(total - internal, before - step, before + step), 0.0
            )
        before = self._last_shortfall
        self._last_shortfall = np.where(auto, internal + self._external_shortfall, before)
        change = (self._last_shortfall - before) * self._take_back
        if self._retuned is not None:  # with new gains, the same excess stands for another error
            change[self._retuned], self._retuned = 0.0, None
        # The move that takes a loop off its limit counts, however long that has lasted.
        self._saturated_for = (self._saturated_for + dt) * (
            self.saturated & (total * self.shortfall.error > 0)
        )
        self.shortfall = Shortfall(np.where(auto, total, 0.0), change, self._saturated_for > self._fade_time)

    def control(
        self,
        moving: Mask,
        paused: Mask | None,
        own: Values,
        coupling: tuple[Values, Values | float] | None,
        deviation: Deviation,
        readback: Values,
        dt: float,
    ) -> None:
        """Add the increments to the demand, then apply the limits and anti-windup.

            v[k] = v[k-1] + own + coupling

        `own` comes from each loop's PID term, and `coupling` from cross terms and feed-forward. They also add
        up while a loop is `paused`, and reach the output when it is `moving` again.
        """
        settings, demand = self.settings, self._demand + own
        if coupling is not None:
            increments, integral = coupling
            demand += increments
            fading = np.where(self._law.pid.ki == 0, 1 / _CLAMP_DELAY, self._tracking_gain(dt))
            self._recent_coupling = self._recent_coupling * (1 - fading) + (increments - integral)
        wanted = self._with_offset(demand, moving, dt) if self.recovering else demand
        free = self._rate_limited(clip(wanted, settings.low, settings.high), dt) == wanted
        free &= np.abs(readback - self.output) <= self._readbacks.full_tolerance
        before = self.saturated, self._scans_held
        if not every(free | ~moving):
            output, corrected = self._anti_windup(wanted, moving, deviation, readback, dt)
            self._demand = np.where(moving, corrected + (demand - wanted), demand)
        else:
            output, self._demand, self._external = wanted, demand, None
            self.saturated, self._scans_held = np.zeros(len(demand), bool), np.zeros(len(demand))
            self._last_followed = readback
        if paused is not None:
            self.saturated = np.where(paused, before[0], self.saturated)
            self._scans_held = np.where(paused, before[1], self._scans_held)
        self.output = np.where(moving, output, self.output)

    def drive(self, driven: Mask, goal: Values, dt: float) -> None:
        """Move to a manual, a safe or a tracked value, at the rate limit if there is one."""
        self.output = np.where(driven, self._rate_limited(goal, dt), self.output)

    def initialise(self, loops: Mask) -> None:
        """Initialise for a bumpless transfer: v = u, and all other state is cleared."""
        self._demand = np.where(loops, self.output, self._demand)
        self._recent_coupling[loops] = self._offset[loops] = self._last_shortfall[loops] = 0.0

    def drop_excess(self, loops: Mask) -> None:
        """Set v = u for these loops, except that one which is still at its limit stays saturated."""
        limited = clip(self._demand, self.settings.low, self.settings.high)
        saturated = (limited != self._demand) & (np.abs(limited - self.output) <= self._readbacks.tolerance)
        self._demand = np.where(loops & ~saturated, self.output, self._demand)

    def bumpless_transfer(self, loops: Mask, demand: Values | None = None) -> None:
        """Ramp from the present output to the demand, or to a new `demand`, at the recovery rate."""
        settings = self.settings
        if demand is not None:
            self._demand = np.where(loops, demand, self._demand)
        offset = self.output - clip(self._demand, settings.low, settings.high)
        rate = np.where(
            settings.recovery_rate > 0, settings.recovery_rate, settings.recovery_share * np.abs(offset)
        )
        self._offset = np.where(loops, offset, self._offset)
        self._offset_rate = np.where(loops, rate, self._offset_rate)
        self.recovering = bool(self._offset.any())

    def finish(self, controlling: Mask, paused: Mask, readback: Values, mv: Values | None, dt: float) -> None:
        """End the scan: apply the write throttle, and record the outputs for the readback checks."""
        closing = None
        if self.settings.any_lag:
            # A valve that has been held for long must catch up before it counts as following again.
            held = (np.abs(self._scans_held) > _CLAMP_DELAY) & (self._last_followed != readback)
            closing = dt / (np.where(controlling, self._lag * ~held, self._idle_lag) + dt)
        if self._throttle:
            self._throttle.step(self.output, controlling, paused, self.settings, dt)
        self._readbacks.record(self.sent, readback, mv, closing)

    def _with_offset(self, demand: Values, moving: Mask, dt: float) -> Values:
        """Return the demand plus the bumpless-transfer offset, which ramps to zero."""
        step = self._offset_rate * dt * moving
        self._offset = self._offset - clip(self._offset, -step, step)
        self.recovering = bool(self._offset.any())
        limited = clip(demand, self.settings.low, self.settings.high)
        return np.where(self._offset != 0, limited + self._offset, demand)

    def _anti_windup(
        self, demand: Values, moving: Mask, deviation: Deviation, readback: Values, dt: float
    ) -> tuple[Values, Values]:
        """Return the limited outputs, and the demand after clamping and back-calculation."""
        limits, external = self._limits(dt), self._external_limits(readback, deviation.error)
        limited = clip(demand, *limits)
        self.saturated = moving & (clip(limited, *external) != demand)
        demand = self._clamp_integral(demand, self._clamp_level(limited, external, moving, dt), deviation)
        output = self._rate_limited(clip(demand, *limits), dt)
        # Back-calculation: v <- v - alpha (v - ua)
        return output, demand - self._tracking_gain(deviation.interval) * (demand - clip(output, *external))

    def _external_limits(self, readback: Values, error: Values) -> tuple[Values, Values]:
        """Return the low and high limits that the readbacks show; infinite where the mv follows.

        A margin keeps the output far enough beyond the readback for the limit to stay detectable.
        """
        readbacks = self._readbacks
        below, above = readbacks.compare(readback)
        held = below | above
        self._last_followed = np.where(held, self._last_followed, readback)
        margin = readbacks.tolerance + readbacks.full_tolerance
        if self.settings.any_position:
            # The allowance for a position's error would delay the valve's leaving the limit.
            before, self._integral_sign = self._integral_sign, np.sign(self._law.pid.ki * error)
            reversal = (before * self._scans_held > _CLAMP_DELAY) & (self._integral_sign != before)
            margin = margin - self.settings.position_error * reversal
        external = np.where(above, readback - margin, -np.inf), np.where(below, readback + margin, np.inf)
        self._external = external if held.any() else None
        return external

    def _clamp_level(
        self, limited: Values, external: tuple[Values, Values], moving: Mask, dt: float
    ) -> Values:
        """Return the limit that clamping measures the excess from.

        Clamping undoes only the output's own rise. A readback that has dropped away may be a false reading.
        """
        floor, ceiling = np.fmin(external[0], self._last_followed), np.fmax(external[1], self._last_followed)
        reached = clip(self._rate_limited(limited, dt), floor, ceiling)
        side = np.where(moving, np.sign(limited - reached), 0.0)
        self._scans_held = side + self._scans_held * (side * self._scans_held > 0)
        return np.where(np.abs(self._scans_held) > _CLAMP_DELAY, reached, limited)

    def _limits(self, dt: float) -> tuple[Values, Values]:
        """The limits, widened for an output that was found outside them and is being ramped back."""
        step = self.settings.recovery_rate * dt
        return np.fmin(self.settings.low, self.output + step), np.fmax(self.settings.high, self.output - step)

    def _rate_limited(self, wanted: Values, dt: float) -> Values:
        if not self.settings.any_rate:
            return wanted
        step = self.settings.rate * dt
        return clip(wanted, self.output - step, self.output + step)

    def _clamp_integral(self, demand: Values, reached: Values, deviation: Deviation) -> Values:
        """Clamping: v - limit <= kp e + D + recent coupling moves.

        Once the error has changed sign, the demand is brought to the limit, less this scan's integral action.
        An mv that no term integrates cannot wind up, and keeps its bias.
        """
        pid, side = self._law.pid, np.sign(demand - reached)
        allowed = side * (pid.kp * deviation.error + pid.derivative + self._recent_coupling)
        unwinding = np.minimum(side * pid.ki * deviation.error * deviation.interval, 0.0)
        surplus = side * (demand - reached) - np.maximum(allowed, unwinding)
        return np.where((surplus > 0) & self._law.has_integral, demand - side * surplus, demand)

    def _tracking_gain(self, dt: Values | float) -> Values:
        """Return alpha = min(dt / (Ti + dt), 0.1), the share of the excess that back-calculation removes."""
        share: Values = np.minimum(dt / (self._law.pid.ti + dt + TINY), _MAX_TRACKING_GAIN)
        return share


class WriteThrottle:
    """Applies `write_deadband` and `write_interval`, for a register that wears out.

    The law keeps its own output meanwhile, so small moves accumulate and none is lost.
    """

    def __init__(self, count: int) -> None:
        self.held = np.full(count, np.nan)  # the last output written, where the law's has moved on
        self._last = np.full(count, np.nan)
        self._age = np.full(count, np.inf)

    def step(self, output: Values, controlling: Mask, paused: Mask, settings: Settings, dt: float) -> None:
        self._age += dt
        large = np.abs(output - self._last) >= settings.write_deadband
        at_limit = (output <= settings.low) | (output >= settings.high)
        # Half a period of margin, so that jitter does not put a write off by a whole scan.
        waited = self._age + settings.period / 2 > settings.write_interval
        due = ~controlling | ((large | at_limit) & waited & ~paused)
        self._age[due & (output != self._last)] = 0.0
        self._last = np.where(due, output, self._last)
        self.held = np.where(due, np.nan, self._last)
