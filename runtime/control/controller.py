"""The controller of one unit: it advances all loops by one scan, and takes operators' commands."""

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
_GAP = 4.0  # periods: after a longer pause, every loop restarts from its readback
_SETTLED = 10  # scans after its last write, by when a failure of that write would have been reported


@dataclass(frozen=True)
class Measurements:
    """One scan's inputs.

    Each array has one element per loop, in the order of the tuning's loops, unless it says otherwise. Values
    are in engineering units, and NaN stands for one that cannot be used.
    """

    pv: Values
    """The process variables."""
    readback: Values
    """The value that is really applied to each actuator: the mv's own tag, or a measured position."""
    disturbances: Values | None = None
    """The measured disturbances, one for each feed-forward entry of the tuning."""
    engaged: Mask | None = None
    """Whether the PLC accepts each loop's output. None means that it accepts all."""
    interlock: Values | None = None
    """Not zero where an interlock makes the loop track, and NaN where the interlock cannot be read."""
    track: Values | None = None
    """The output to go to while the interlock is set. NaN leaves the output to the PLC."""
    mv: Values | None = None
    """What the mv's own tag holds, for loops whose readback is another tag."""
    reachable: Mask | None = None
    """Whether a write would arrive, and is known to be accepted. None means yes for all loops."""
    reconnected: Mask | None = None
    """Whether the mv's device may have restarted since the last scan. None means no for all loops."""


class _PreviousModes(NamedTuple):
    """The modes, as the last scan left them."""

    actual: NDArray[np.int8]
    paused: Mask
    pv_failed: Mask


class Controller:
    """The control law with its modes and limits. The service and the offline simulation both run this.

    Arrays that it takes or returns have one element per loop, in the order of the tuning's loops.

    Parameters
    ----------
    tuning
        The pairing and the gains.
    loops
        Each loop's limits and other settings, by the name of its pv. A loop left out has the defaults.
    period
        The nominal time between scans, in seconds.
    slack
        Seconds by which a scan may come later than usual, and still count as an ordinary scan.
    mv_spans
        By mv, the width of its range in engineering units, where that is wider than its loop's limits. It
        sets the default tolerance of a position readback.

    Examples
    --------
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
        self._steady: Activity | None = None  # the last scan's activity, if good inputs would not change it

    def step(self, measurements: Measurements, elapsed: float) -> Values:
        """Advance every loop by one scan.

        Parameters
        ----------
        measurements
            This scan's inputs.
        elapsed
            Seconds since the previous scan. The law integrates over two periods at most. After more than four
            periods, every loop restarts from its readback. ``slack`` is added to both times.

        Returns
        -------
        numpy.ndarray
            The outputs to write, in engineering units, with NaN where there is nothing to write. The outer
            loop of a cascade always has NaN: its output becomes the inner loop's set point.
        """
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

    def _fast_step(self, inputs: Measurements, activity: Activity, dt: float) -> Values:
        """A faster `_full_step`, for when all inputs are good and each loop controls or rests in manual."""
        limiter, auto = self._limiter, activity.controlling
        readback = self._readback(inputs.readback.copy(), auto)
        pv_change = self._pv.step(inputs.pv, None, None, self.settings, dt)
        if any_manual := not every(auto):
            limiter.output = np.where(auto, limiter.output, readback)
            self._setpoints.track(self._pv.value, self._all, ~auto)
        deviation = self._deviation(pv_change, auto, self._none, dt)
        self._control(deviation, activity, None, readback, inputs.disturbances, dt)
        limiter.finish(auto, self._none, readback, inputs.mv, dt)
        return np.where(auto, limiter.sent, np.nan) if any_manual else limiter.sent.copy()

    def _full_step(
        self,
        inputs: Measurements,
        before: _PreviousModes,
        reachable: Mask,
        engaged: Mask,
        gap: float | None,
        dt: float,
    ) -> Values:
        """One scan with the whole mode logic: tracking, forced outputs, interruptions and transfers."""
        modes, limiter, interruptions = self._modes, self._limiter, self._interruptions
        readback = np.where(is_valid(inputs.readback), inputs.readback, np.nan)
        was_waiting = before.actual == Mode.WAITING.value
        # Bumpless transfer: a loop's first scan only initialises its output from the readback.
        restarting = was_waiting | modes.are(Mode.WAITING) | bool(gap)
        controlling = modes.are(Mode.AUTO) & (before.actual == Mode.AUTO.value) & ~restarting
        readback = self._readback(readback, controlling)
        moved, displaced = self._moves_by_others(inputs, before, readback, engaged, controlling, restarting)
        modes.wait((restarting | displaced) & modes.paused)  # there is no readback to initialise from
        auto, waiting, paused = modes.are(Mode.AUTO), modes.are(Mode.WAITING), modes.paused
        restarting |= displaced | waiting
        controlling &= ~restarting
        limiter.drop_unsent(~controlling)

        goal = self._forced_outputs(inputs, restarting)
        driven = ~np.isnan(goal)
        moved |= self._track_readback(readback, inputs.mv, ~(controlling | driven | paused), restarting)
        moved |= driven & (goal != limiter.output) & (modes.are(Mode.TRACK) | (self._law.pid.ki != 0))
        interruptions.keeps_state &= modes.wants_auto & ~moved
        limiter.initialise(~interruptions.keeps_state)

        device_lost = ((~reachable | modes.output_dropouts.failed) & engaged)[self.settings.innermost]
        pv_lost = modes.are(Mode.HOLD) & ~modes.measured
        ti = self._law.pid.ti
        activity = interruptions.activity(auto, controlling, device_lost, pv_lost, ti, gap or dt)
        stale_filter = (before.pv_failed | bool(gap)) & ~(interruptions.short & ~controlling)
        pv_change = self._pv.step(inputs.pv, modes.measured, stale_filter, self.settings, dt)
        self._setpoints.track(self._pv.value, modes.measured, ~modes.wants_auto)
        deviation = self._deviation(pv_change, interruptions.short, interruptions.keeps_state, dt)
        deferred = activity.frozen | (controlling & (paused | ~modes.measured))
        deviation = interruptions.defer(deviation, deferred)
        self._control_and_resume(deviation, activity, readback, inputs.disturbances, dt)
        limiter.drive(driven, goal, dt)

        # An mv that still holds the loop's last output needs no first write.
        first_write = was_waiting & ~waiting & ~self._readbacks.mv_intact
        written = (auto | driven | first_write) & ~paused
        self._readbacks.wrote(written)
        self._scans_unwritten = np.where(written, 0, self._scans_unwritten + 1)
        limiter.finish(controlling, paused, readback, inputs.mv, dt)
        settled = (self._scans_unwritten > _SETTLED) & ~waiting
        self._manual.finish(limiter.output, self.tolerance, was_waiting, settled | modes.wants_auto)
        resting = modes.are(Mode.MANUAL) & settled & np.isnan(self._manual.goal)
        resting &= ~self.settings.reads_position
        self._steady = activity if modes.steady and (controlling | resting).all() else None
        return np.where(written, limiter.sent, np.nan)

    def _moves_by_others(
        self,
        inputs: Measurements,
        before: _PreviousModes,
        readback: Values,
        engaged: Mask,
        controlling: Mask,
        restarting: Mask,
    ) -> tuple[Mask, Mask]:
        """Return the loops whose outputs someone else has moved, and those that must restart from there."""
        disconnected = self._modes.paused | before.paused
        if inputs.reconnected is not None:
            disconnected |= inputs.reconnected
        # While a loop controls without a break, its tags show only its own writes.
        watched, writing = ~controlling | disconnected, self._scans_unwritten == 0
        if (stopping := watched & writing).any():
            self._readbacks.mark_last_write(stopping, self._limiter.sent)
        idle = ~(controlling | restarting | writing)
        moved, commanded = self._readbacks.moved_by_others(watched, idle, readback, inputs.mv, engaged)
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
        """Run the law, and pass its increments to the limiter. Returns the deviation after the deadband."""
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
        self, deviation: Deviation, activity: Activity, readback: Values, loads: Values | None, dt: float
    ) -> None:
        """Run `_control`, with a bumpless transfer for each loop that enters auto or takes up its `bias`."""
        modes, limiter, pid = self._modes, self._limiter, self._law.pid
        auto = modes.are(Mode.AUTO)
        starting = auto & ~activity.controlling
        resuming = starting & activity.keeps_state
        if resuming.any():
            limiter.drop_excess(resuming & ~activity.incrementing)
        error = self._control(deviation, activity, modes.paused & auto, readback, loads, dt).error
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
        """Make the outputs of idle loops track their readbacks, once a last write has had time to arrive.

        Returns the loops whose valve position has left its command.
        """
        readbacks, position = self._readbacks, self.settings.reads_position
        at_command = readbacks.at_command
        strayed = readbacks.left_command(idle & ~restarting, readback)
        following = restarting | (idle & ((self._scans_unwritten > MAX_LAG) | ~readbacks.at_command))
        applied = readbacks.applied(readback, mv)
        self._limiter.output = np.where(following, applied, self._limiter.output)
        still_at_command = position & at_command & readbacks.at_command
        readbacks.restart(following & (restarting | ~still_at_command), applied, readback)
        moved: Mask = strayed & position
        return moved

    def _forced_outputs(self, inputs: Measurements, restarting: Mask) -> Values:
        """Return the manual, safe or tracked value that each output must go to; NaN where there is none."""
        modes, limited = self._modes, np.isfinite(self.settings.rate)
        # A rate-limited manual move continues after a pause. A step is never made late.
        self._manual.drop(restarting | ~modes.are(Mode.MANUAL) | (modes.paused & ~limited))
        goal = np.where(modes.are(Mode.SAFE), self.settings.safe_output, self._manual.goal)
        if inputs.track is not None:
            goal = np.where(modes.are(Mode.TRACK) & is_valid(inputs.track), inputs.track, goal)
        return np.where(restarting | modes.paused, np.nan, goal)

    def _readback(self, readback: Values, controlling: Mask) -> Values:
        """Fill in the readbacks of cascades: the inner set point, less the inner loop's shortfall."""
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
        """Check a command without applying it.

        Parameters
        ----------
        name
            The loop, by the name of its pv.
        command
            The changes to check.

        Raises
        ------
        InputError
            If there is no such loop, or a value is outside its limits.
        Refusal
            If the loop cannot take the command in its present mode.
        """
        check_command(command, self._position(name), self.settings, self._modes)

    def apply(self, name: str, command: Command) -> None:
        """Apply a command, with effect from the next scan.

        Parameters
        ----------
        name
            The loop, by the name of its pv.
        command
            The changes to make.

        Raises
        ------
        InputError, Refusal
            As `check` does. Nothing has then changed.
        """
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
        """Cancel an operator's output that did not reach the device. The next scan tracks the readback.

        Parameters
        ----------
        name
            The loop, by the name of its pv.
        """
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
        """Change the gains, and optionally the loops' settings, without a bump.

        Parameters
        ----------
        tuning
            The new gains.
        loops
            The new settings, by the name of each loop's pv. None keeps the present ones.

        Raises
        ------
        InputError
            If the tuning has other loops, another order or another pairing.
        """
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

    def carry_over(self, other: "Controller", names: Collection[str]) -> None:
        """Carry on from the last writes of the controller that this one replaces. Call it before `step`.

        Parameters
        ----------
        other
            The controller that is being replaced.
        names
            The loops that drive the same actuators in both.
        """
        other._readbacks.mark_last_write(other._scans_unwritten == 0, other.outputs)
        ours, theirs = ([each._position(name) for name in names] for each in (self, other))
        self._readbacks.carry_over(other._readbacks, ours, theirs)

    def set_resolution(self, resolution: Values) -> None:
        """Allow for the rounding of outputs and readbacks to whole counts.

        Parameters
        ----------
        resolution
            For each loop, the most that rounding can make the readback differ from the output, in the mv's
            engineering units.
        """
        self._resolution = resolution
        self._readbacks.configure(self.settings, resolution)

    def intents(self) -> dict[str, Intent]:
        """Return the state to save for a restart.

        Returns
        -------
        dict
            Each loop's `Intent`, by the name of its pv.
        """
        setpoints = finite_or_none(self._setpoints.target.tolist())
        intents = map(Intent, setpoints, self._modes.wants_auto.tolist(), self._modes.tripped.tolist())
        return dict(zip(self.settings.names, intents, strict=True))

    def restore(self, name: str, intent: Intent) -> None:
        """Give a loop its saved set point and target mode, before the first scan.

        Parameters
        ----------
        name
            The loop, by the name of its pv.
        intent
            What `intents` returned for it.

        Raises
        ------
        InputError
            If there is no such loop, or the set point is outside its present limits.
        """
        n = self._position(name)
        if intent.setpoint is not None:
            low, high = self.settings.setpoint_low[n], self.settings.setpoint_high[n]
            require_within("set point", intent.setpoint, low, high)
            self._setpoints.target[n] = intent.setpoint
        self._modes.restore(n, intent.auto, intent.tripped)
        self._steady = None

    @property
    def modes(self) -> Modes:
        """The loops' modes: ``modes.actual`` holds each `Mode`, and ``modes.wants_auto`` the targets."""
        return self._modes

    @property
    def pv(self) -> Values:
        """The filtered pvs, in engineering units; NaN where there is no usable one."""
        return np.where(self._modes.measured, self._pv.value, np.nan)

    @property
    def setpoints(self) -> Values:
        """The requested set points, in engineering units; NaN until a loop has one."""
        return self._setpoints.target

    @property
    def working_setpoints(self) -> Values:
        """The set points that the law uses. They differ from the requested ones during a ramp."""
        return np.where(self._modes.are(Mode.AUTO), self._setpoints.working, self._setpoints.target)

    @property
    def outputs(self) -> Values:
        """The outputs, in engineering units. A loop that is not moving its mv shows its readback."""
        return self._limiter.sent

    @property
    def missed_outputs(self) -> Values | None:
        """The target of each interrupted manual move, or NaN. None if no move was ever interrupted."""
        return self._manual.missed

    @property
    def tolerance(self) -> Values:
        """How near its output a readback must be to count as following, in the mv's engineering units."""
        return self._readbacks.tolerance

    @property
    def saturated(self) -> Mask:
        """Whether a limit, in the loop or in the PLC, keeps each output from what the law demands."""
        return self._limiter.saturated

    def _position(self, name: str) -> int:
        if name not in self.settings.position:
            raise InputError(f'there is no loop "{name}"')
        return self.settings.position[name]
