"""All loops of a unit, advanced one scan at a time."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from loopwright.config import InputError, Loop, Tuning
from loopwright.runtime.control.anti_windup import OutputLimiter
from loopwright.runtime.control.arrays import Mask, Values, every, finite_or_none, is_valid
from loopwright.runtime.control.commands import Command, Intent, ManualMoves, check_command, require_within
from loopwright.runtime.control.inputs import PvFilter, Setpoints
from loopwright.runtime.control.interruptions import Interruptions
from loopwright.runtime.control.law import Activity, ControlLaw, Deviation
from loopwright.runtime.control.modes import Mode, Modes
from loopwright.runtime.control.readback import MAX_LAG, Readbacks
from loopwright.runtime.control.settings import Settings

_MAX_STEP = 2.0  # periods: a late scan integrates no more than this
_GAP = 4.0  # periods: after a longer pause, every loop starts again from its readback
_SETTLED = 10  # scans after its last write, by when a loop would have heard that the write failed


@dataclass(frozen=True)
class Measurements:
    """One scan's inputs, in the order of the tuning's loops. NaN stands for a value that cannot be used."""

    pv: Values
    readback: Values  # the mv's value in force
    disturbances: Values | None = None  # one for each feed-forward entry
    engaged: Mask | None = None  # the field accepts this loop's output
    interlock: Values | None = None  # not zero: the loop must track
    track: Values | None = None  # the value to track; NaN leaves the output to the field
    mv: Values | None = None  # what the mv tag holds, where the readback is another tag
    reachable: Mask | None = None  # a write would arrive, and the field is known to accept it
    reconnected: Mask | None = None  # the mv's device may have restarted since the last scan


class _PreviousModes(NamedTuple):
    """The modes, as the last scan left them."""

    actual: NDArray[np.int8]
    paused: Mask
    pv_failed: Mask


class Controller:
    """The control law with its modes and limits. The service and the offline simulation both run this.

    >>> gains = {"pv": "level", "mv": "valve", "kp": 2.0, "ki": 0.1}
    >>> tuning = Tuning.parse({"format": 1, "time_unit": "s", "loops": [gains]})
    >>> controller = Controller(tuning, {"level": Loop(start="auto", setpoint=50.0)}, period=1.0)
    >>> reading = Measurements(pv=np.array([40.0]), readback=np.array([63.0]))
    >>> controller.step(reading, 1.0), controller.step(reading, 1.0)
    (array([63.]), array([64.]))
    """

    def __init__(
        self,
        tuning: Tuning,
        loops: Mapping[str, Loop],
        period: float,
        *,
        slack: float = 0.0,
        mv_spans: Mapping[str, float] | None = None,
    ) -> None:
        """`slack` is how much later than usual a scan may come, and still count as an ordinary one.

        `mv_spans` are the widths of the mvs' ranges, where those are wider than their loops' limits.
        """
        self.longest_step, self._gap = _MAX_STEP * period + slack, _GAP * period + slack
        self.settings = settings = Settings(tuning, loops, period, mv_spans or {})
        self.tuning, self._law = tuning, ControlLaw(tuning)
        count = len(settings.names)
        self._modes = Modes(settings)
        self._setpoints = Setpoints(settings)
        self._pv = PvFilter(count)
        self._readbacks = Readbacks(settings)
        self._limiter = OutputLimiter(settings, self._law, self._readbacks)
        self._interruptions = Interruptions(count, period)
        self._manual = ManualMoves(count)
        self._scans_unwritten = np.full(count, MAX_LAG + 1)
        self._bias_due = np.zeros(count, bool)
        self._resolution = np.zeros(count)
        self._all, self._none = np.ones(count, bool), np.zeros(count, bool)
        self._steady: Activity | None = None  # the last scan's, if good inputs would leave it as it is

    def step(self, measurements: Measurements, elapsed: float) -> Values:
        """The outputs to write, with NaN where there is nothing to write."""
        period = self.settings.period
        gap = None if 0 <= elapsed <= self._gap else elapsed if elapsed > 0 else inf
        dt = period if gap else min(max(elapsed, period * 1e-6), self.longest_step)
        good_pv, reachable = is_valid(measurements.pv), is_valid(measurements.readback)
        reachable[self.settings.outer] = True
        if measurements.reachable is not None:
            reachable &= measurements.reachable
        engaged = self._all if measurements.engaged is None else measurements.engaged
        interlocked = measurements.interlock is not None and measurements.interlock.any()
        eventful = gap or interlocked or measurements.reconnected is not None

        if self._steady and not eventful and every(good_pv & reachable & engaged):
            return self._pass_to_inner_loops(self._fast_step(measurements, self._steady, dt))

        modes = self._modes
        before = _PreviousModes(modes.actual, modes.paused, modes.pv_dropouts.failed)
        interlock = np.zeros(len(good_pv)) if measurements.interlock is None else measurements.interlock
        modes.decide(good_pv, reachable, engaged, interlock)
        outputs = self._full_step(measurements, before, reachable, engaged, gap, dt)
        return self._pass_to_inner_loops(outputs)

    def _fast_step(self, measurements: Measurements, activity: Activity, dt: float) -> Values:
        """What `_full_step` comes to while each loop controls or rests in manual, only faster."""
        limiter, auto = self._limiter, activity.controlling
        readback = self._readback(measurements.readback.copy(), auto)
        pv_change = self._pv.step(measurements.pv, None, None, self.settings, dt)
        if any_manual := not every(auto):
            limiter.output = np.where(auto, limiter.output, readback)
            self._setpoints.track(self._pv.value, self._all, ~auto)
        deviation = self._deviation(pv_change, auto, self._none, dt)
        self._control(deviation, activity, None, readback, measurements.disturbances, dt)
        limiter.finish(auto, self._none, readback, measurements.mv, dt)
        return np.where(auto, limiter.sent, np.nan) if any_manual else limiter.sent.copy()

    def _full_step(
        self,
        measurements: Measurements,
        before: _PreviousModes,
        reachable: Mask,
        engaged: Mask,
        gap: float | None,
        dt: float,
    ) -> Values:
        modes, limiter, interruptions = self._modes, self._limiter, self._interruptions
        readback = np.where(is_valid(measurements.readback), measurements.readback, np.nan)
        was_waiting = before.actual == Mode.WAITING.value
        # A loop's first scan only takes up the value in force.
        restarting = was_waiting | modes.are(Mode.WAITING) | bool(gap)
        controlling = modes.are(Mode.AUTO) & (before.actual == Mode.AUTO.value) & ~restarting
        readback = self._readback(readback, controlling)
        moved, displaced = self._moves_by_others(
            measurements, before, readback, engaged, controlling, restarting
        )
        modes.wait((restarting | displaced) & modes.paused)  # there is no value in force to take up
        auto, waiting, paused = modes.are(Mode.AUTO), modes.are(Mode.WAITING), modes.paused
        restarting |= displaced | waiting
        controlling &= ~restarting
        limiter.drop_unsent(~controlling)

        goal = self._forced_outputs(measurements, restarting)
        driven = ~np.isnan(goal)
        moved |= self._track_readback(readback, measurements.mv, ~(controlling | driven | paused), restarting)
        moved |= driven & (goal != limiter.output) & (modes.are(Mode.TRACK) | (self._law.pid.ki != 0))
        interruptions.keeps_state &= modes.wants_auto & ~moved
        limiter.initialise(~interruptions.keeps_state)

        device_lost = ((~reachable | modes.output_dropouts.failed) & engaged)[self.settings.innermost]
        pv_lost = modes.are(Mode.HOLD) & ~modes.measured
        activity = interruptions.activity(
            auto, controlling, device_lost, pv_lost, self._law.pid.ti, gap or dt
        )
        stale_filter = (before.pv_failed | bool(gap)) & ~(interruptions.short & ~controlling)
        pv_change = self._pv.step(measurements.pv, modes.measured, stale_filter, self.settings, dt)
        self._setpoints.track(self._pv.value, modes.measured, ~modes.wants_auto)
        deviation = self._deviation(pv_change, interruptions.short, interruptions.keeps_state, dt)
        deviation = interruptions.defer(
            deviation, activity.frozen | (controlling & (paused | ~modes.measured))
        )
        self._control_and_resume(deviation, activity, readback, measurements.disturbances, dt)
        limiter.drive(driven, goal, dt)

        # An output that is as we left it needs no first write.
        first_write = was_waiting & ~waiting & ~self._readbacks.mv_intact
        written = (auto | driven | first_write) & ~paused
        self._readbacks.wrote(written)
        self._scans_unwritten = np.where(written, 0, self._scans_unwritten + 1)
        limiter.finish(controlling, paused, readback, measurements.mv, dt)
        settled = (self._scans_unwritten > _SETTLED) & ~waiting
        self._manual.finish(limiter.output, self.tolerance, was_waiting, settled | modes.wants_auto)
        resting = (
            modes.are(Mode.MANUAL) & settled & ~self.settings.reads_position & np.isnan(self._manual.goal)
        )
        self._steady = activity if modes.steady and (controlling | resting).all() else None
        return np.where(written, limiter.sent, np.nan)

    def _moves_by_others(
        self,
        measurements: Measurements,
        before: _PreviousModes,
        readback: Values,
        engaged: Mask,
        controlling: Mask,
        restarting: Mask,
    ) -> tuple[Mask, Mask]:
        """Whose outputs someone else has moved, and which of those loops must start again from there."""
        disconnected = self._modes.paused | before.paused
        if measurements.reconnected is not None:
            disconnected |= measurements.reconnected
        # The tags show nothing but our own writes while a loop controls without a break.
        watched, writing = ~controlling | disconnected, self._scans_unwritten == 0
        if (stopping := watched & writing).any():
            self._readbacks.mark_last_write(stopping, self._limiter.sent)
        idle = ~(controlling | restarting | writing)
        moved, commanded = self._readbacks.moved_by_others(watched, idle, readback, measurements.mv, engaged)
        return moved, commanded | (moved & disconnected & ~idle)

    def _deviation(self, pv_change: Values, ramping: Mask, interrupted: Mask, dt: float) -> Deviation:
        setpoint_change = self._setpoints.advance(self._pv.value, ramping, interrupted, dt)
        return Deviation(self._setpoints.working - self._pv.value, setpoint_change, pv_change, dt)

    def _control(
        self,
        deviation: Deviation,
        activity: Activity,
        paused: Mask | None,
        readback: Values,
        disturbances: Values | None,
        dt: float,
    ) -> Deviation:
        settings, law, limiter = self.settings, self._law, self._limiter
        if settings.any_deadband:
            deviation = deviation.with_deadband(settings.deadband)
        moving = activity.controlling if paused is None else activity.controlling & ~paused
        own = law.pid.step(deviation, activity.incrementing, activity.frozen)
        if law.cross or settings.outer.size:
            limiter.measure_shortfall(own, deviation, activity.keeps_state & ~activity.frozen, moving, dt)
        coupling = law.coupling(
            deviation, limiter.shortfall, disturbances, activity, settings.ride_through, dt
        )
        limiter.control(moving, paused, own, coupling, deviation, readback, dt)
        return deviation

    def _control_and_resume(
        self,
        deviation: Deviation,
        activity: Activity,
        readback: Values,
        disturbances: Values | None,
        dt: float,
    ) -> None:
        modes, limiter, pid = self._modes, self._limiter, self._law.pid
        auto = modes.are(Mode.AUTO)
        starting = auto & ~activity.controlling
        resuming = starting & activity.keeps_state
        if resuming.any():
            limiter.drop_excess(resuming & ~activity.incrementing)
        error = self._control(deviation, activity, modes.paused & auto, readback, disturbances, dt).error
        if resuming.any():
            limiter.bumpless_transfer(resuming)
        self._bias_due |= starting & ~resuming
        if self._bias_due.any():
            self._bias_due &= np.isfinite(self.settings.bias) & (pid.ki == 0)
            ready = self._bias_due & auto & modes.measured & ~modes.paused
            limiter.bumpless_transfer(ready, self.settings.bias + pid.kp * error + pid.derivative)
            self._bias_due &= ~ready
        self._interruptions.keeps_state = activity.keeps_state | auto

    def _track_readback(self, readback: Values, mv: Values | None, idle: Mask, restarting: Mask) -> Mask:
        """Take up the value in force, once a last write has had time to arrive. Returns who went astray."""
        readbacks, position = self._readbacks, self.settings.reads_position
        at_command = readbacks.at_command
        strayed = readbacks.left_command(idle & ~restarting, readback)
        following = restarting | (idle & ((self._scans_unwritten > MAX_LAG) | ~readbacks.at_command))
        applied = readbacks.applied(readback, mv)
        self._limiter.output = np.where(following, applied, self._limiter.output)
        readbacks.restart(
            following & (restarting | ~(position & at_command & readbacks.at_command)), applied, readback
        )
        moved: Mask = strayed & position
        return moved

    def _forced_outputs(self, measurements: Measurements, restarting: Mask) -> Values:
        """Where an output that is not under the law is to go; NaN to leave it."""
        modes, limited = self._modes, np.isfinite(self.settings.rate)
        # A move that is ramped goes on after a pause. One that is not has missed its scan.
        self._manual.drop(restarting | ~modes.are(Mode.MANUAL) | (modes.paused & ~limited))
        goal = np.where(modes.are(Mode.SAFE), self.settings.safe_output, self._manual.goal)
        if measurements.track is not None:
            goal = np.where(modes.are(Mode.TRACK) & is_valid(measurements.track), measurements.track, goal)
        return np.where(restarting | modes.paused, np.nan, goal)

    def _readback(self, readback: Values, controlling: Mask) -> Values:
        """An outer loop reads back its inner loop's set point, less what that loop's valve cannot answer."""
        outer, inner = self.settings.outer, self.settings.inner
        if outer.size:
            limiter = self._limiter
            reached = self._setpoints.working - limiter.shortfall.error * limiter.saturated
            readback[outer] = np.where(controlling[outer], reached[inner], self._setpoints.target[inner])
        return readback

    def _pass_to_inner_loops(self, outputs: Values) -> Values:
        outer, inner = self.settings.outer, self.settings.inner
        if outer.size:
            moved = ~np.isnan(outputs[outer])
            self._setpoints.target[inner[moved]] = outputs[outer[moved]]
            outputs[outer] = np.nan
        return outputs

    def check(self, name: str, command: Command) -> None:
        """Raise InputError for a value out of its limits, or Refusal if the loop cannot obey just now."""
        check_command(command, self._position(name), self.settings, self._modes)

    def apply(self, name: str, command: Command) -> None:
        """Obey a command from the next scan on, or raise as `check` does and change nothing."""
        self.check(name, command)
        n = self._position(name)
        if command.mode:
            self._modes.request(n, command.mode == "auto")
            self._interruptions.keeps_state[n] &= command.mode == "auto"
        if command.mode or command.output is not None:
            self._steady = None
        if command.mode == "manual":
            self._limiter.drop_unsent(n)
        if command.mode == "auto":
            self._manual.set(n, np.nan)
        if command.setpoint is not None:
            self._setpoints.target[n] = command.setpoint
        if command.output is not None:
            limited = bool(np.isfinite(self.settings.rate[n]))
            self._manual.set(n, command.output, limited=limited)
            if not limited:
                self._limiter.output[n], self._scans_unwritten[n] = command.output, 0

    def withdraw_output(self, name: str) -> None:
        """Give up an output that did not reach the field. The next scan takes the readback."""
        n = self._position(name)
        self._manual.set(n, np.nan)
        self._modes.actual[n], self._steady = Mode.WAITING, None
        self._limiter.output[n] = np.nan

    @property
    def moving_by_hand(self) -> bool:
        """Whether an output is still on its way to an operator's value."""
        reached = self._limiter.output.copy()
        reached[self.settings.outer] = self._setpoints.target[self.settings.inner]  # passed on by a scan
        return bool((np.abs(self._manual.goal - reached) > 0).any())

    def retune(self, tuning: Tuning, loops: Mapping[str, Loop] | None = None) -> None:
        """Take new gains, and new settings if given, without a bump. The pairing must stay as it is."""
        if list(tuning.pairing.items()) != list(self.tuning.pairing.items()):
            raise InputError("a retune must keep the loops, their order and their pairing")
        old_settings, terms = self.settings, self._law.pid.terms
        if loops is not None:
            self.settings = Settings(tuning, loops, self.settings.period, self.settings.mv_spans)
            self._modes.settings = self._setpoints.settings = self.settings
            self.set_resolution(self._resolution)
        if tuning != self.tuning:
            self.tuning, self._law = tuning, ControlLaw(tuning, self._law)
        retuned = np.array([old != new for old, new in zip(terms, self._law.pid.terms, strict=True)])
        self._limiter.configure(self.settings, self._law, retuned)
        self._bias_due |= retuned | (self.settings.bias != old_settings.bias)
        # An excess beyond the old limit would otherwise reach the valve at once.
        widened = (self.settings.low < old_settings.low) | (self.settings.high > old_settings.high)
        if (widened := widened & self._modes.are(Mode.AUTO)).any():
            self._limiter.drop_excess(widened & (self._law.pid.ki != 0))
            self._limiter.bumpless_transfer(widened)
        self._steady = None

    def succeed(self, other: "Controller", names: Collection[str]) -> None:
        """Before the first scan: these loops drive the same valves as `other`'s did, from its last writes."""
        other._readbacks.mark_last_write(other._scans_unwritten == 0, other.outputs)
        ours, theirs = ([each._position(name) for name in names] for each in (self, other))
        self._readbacks.succeed(other._readbacks, ours, theirs)

    def set_resolution(self, resolution: Values) -> None:
        """How far rounding alone can part each readback from its output."""
        self._resolution = resolution
        self._readbacks.configure(self.settings, resolution)

    def intents(self) -> dict[str, Intent]:
        setpoints = finite_or_none(self._setpoints.target.tolist())
        intents = map(Intent, setpoints, self._modes.wants_auto.tolist(), self._modes.tripped.tolist())
        return dict(zip(self.settings.names, intents, strict=True))

    def restore(self, name: str, intent: Intent) -> None:
        """Take up a saved intent before the first scan. Raises InputError if its set point no longer fits."""
        n = self._position(name)
        if intent.setpoint is not None:
            low, high = self.settings.setpoint_low[n], self.settings.setpoint_high[n]
            require_within("set point", intent.setpoint, low, high)
            self._setpoints.target[n] = intent.setpoint
        self._modes.restore(n, intent.auto, intent.tripped)
        self._steady = None

    @property
    def modes(self) -> Modes:
        return self._modes

    @property
    def pv(self) -> Values:
        """The filtered pvs; NaN where there is no usable one."""
        return np.where(self._modes.measured, self._pv.value, np.nan)

    @property
    def setpoints(self) -> Values:
        """The set points asked for."""
        return self._setpoints.target

    @property
    def working_setpoints(self) -> Values:
        """The set points in use, which differ from those asked for during a ramp."""
        return np.where(self._modes.are(Mode.AUTO), self._setpoints.working, self._setpoints.target)

    @property
    def outputs(self) -> Values:
        """Our outputs where we move them, and the readbacks where we do not."""
        return self._limiter.sent

    @property
    def missed_outputs(self) -> Values | None:
        """An operator's value that a rate-limited move fell short of, or NaN. None if none ever has."""
        return self._manual.missed

    @property
    def tolerance(self) -> Values:
        """How near its output a readback must be to count as following."""
        return self._readbacks.tolerance

    @property
    def saturated(self) -> Mask:
        """Where a limit, ours or the field's, keeps the output from what the law demands."""
        return self._limiter.saturated

    def _position(self, name: str) -> int:
        if name not in self.settings.position:
            raise InputError(f'there is no loop "{name}"')
        return self.settings.position[name]
