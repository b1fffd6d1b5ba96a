"""Time-proportioned and three-step outputs: a command from 0 to 1, as pulses of contacts. No I/O, no clock.

In each scan an output is told how its contacts read (`observe`), and is then either driven (`drive`) or not
(`release`). Contacts switch only at scans. Times are in seconds.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from itertools import accumulate
from math import ceil, inf, isnan, nan

LAG = 4  # scans that a reading may take to show a write
_JITTER = 0.05  # of a period: a scan that comes this much early still ends `min_on` or `min_off`
_END_RUN = 1.5  # strokes: reaches the end stop from anywhere, even with a motor slower than stated
_OVERRUN = 2.0  # times the distance: the furthest that a motor is run for one command
_SETTLING = 0.25  # strokes: a move is over after this long at rest, when a lagging position has caught up
_NEAR_END = 0.05  # of a stroke: how far off a position transmitter may read at an end stop


class OutputContact:
    """One contact: the state that is commanded, and the state that is read back."""

    def __init__(self) -> None:
        self.on = False
        self.reads: bool | None = None  # None while it cannot be read
        self.age = 0.0  # seconds since it was last switched
        self.steady_for = 0.0  # seconds since it was last switched, or last read otherwise
        self.left_on = False  # it was switched on, and has not been seen off since
        self._scans = LAG  # since it was last switched
        self._unseen = 0.0  # on-time that was commanded, less what the readings have shown
        self._blind = 0.0  # off-time that no reading has confirmed

    @property
    def ignored(self) -> bool:
        """Whether the device has had time to follow the command, and has not."""
        return self._scans > LAG and self.reads == (not self.on)

    @property
    def surely_off(self) -> bool:
        """Whether it reads off, and not merely because the reading has yet to show the last pulse."""
        return not self.on and self._scans >= LAG and self.reads is False

    def switch(self, on: bool) -> None:
        if on != self.on:
            self.on, self.age, self.steady_for, self._scans = on, 0.0, 0.0, 0
        self.left_on |= on

    def observe(self, reads: bool | None, dt: float) -> float:
        """Return its on-time since the last scan: as commanded, and corrected once the readings catch up."""
        self.reads, self._scans = reads, self._scans + 1
        self.age += dt
        self.steady_for = 0.0 if reads == (not self.on) else self.steady_for + dt
        on_time = dt * self.on
        if reads is None:
            self._blind += dt - on_time
            return on_time
        # A contact that is found on after an outage missed the write, and was on throughout.
        self._unseen += on_time - (dt + self._blind) * reads
        self._blind = 0.0
        if self._scans > LAG and not (self.on and reads):
            on_time, self._unseen = on_time - self._unseen, 0.0
        self.left_on &= self.on or reads or self._unseen > 1e-9
        return on_time


class PulsedOutput(ABC):
    """`command` is what it delivers while it is driven. It outlasts a brief release, such as a reconnect."""

    least_step: float  # of the position or the duty that a readback can show

    def __init__(self, contacts: int, command: float, period: float, min_on: float, min_off: float) -> None:
        self.contacts = [OutputContact() for _ in range(contacts)]
        self.command = command
        self._period = period
        self._least_pulse = max(_whole_scans(min_on, period), period)
        self._min_on, self._min_off = (
            _whole_scans(time, period) - _JITTER * period for time in (min_on, min_off)
        )
        self._released_for = LAG + 1  # scans in which the contacts could be read

    @property
    def following(self) -> bool:
        """Whether someone else has had the contacts for so long that `command` tracks what they do."""
        return self._released_for > LAG

    @property
    @abstractmethod
    def in_force(self) -> float:
        """The command, unless the device does not let it through."""

    @abstractmethod
    def observe(self, readings: Sequence[bool | None], readback: float, dt: float) -> None:
        """`readback` is the measured position or duty, or NaN."""

    def set_command(self, command: float) -> None:
        self.command = min(max(command, 0.0), 1.0)

    @abstractmethod
    def drive(self) -> None:
        """Switch the contacts for the time until the next scan."""

    def release(self, *, refused: bool = False) -> None:
        """Switch off at once, whatever `min_on` says. `refused`: the device refuses writes."""
        self._released_for += all(contact.reads is not None for contact in self.contacts)
        for contact in self.contacts:
            contact.switch(False)

    def carry_over(self, other: "PulsedOutput") -> None:
        """Carry on from the same output as it was before a reload."""
        self.command, self.contacts, self._released_for = other.command, other.contacts, other._released_for


class TimeProportioned(PulsedOutput):
    """One pulse per cycle. On-time lost to rounding, `min_on` or `min_off` is carried to later cycles."""

    def __init__(self, cycle: float, period: float, min_on: float = 0.0, min_off: float = 0.0) -> None:
        super().__init__(1, 0.0, period, min_on, min_off)
        self.least_step = self._least_pulse / cycle
        self._cycle = cycle
        self._left = cycle  # of this cycle
        self._pulsed = False  # in this cycle
        self._owed = 0.0  # the integral of the command, less the on-time
        self._saturated_for = self._off_for = 0.0
        self._held_off = False
        self._as_left = False  # the relay has not switched since it was last driven
        self._since_rise, self._on_since_rise = inf, 0.0

    @property
    def in_force(self) -> float:
        """A relay that is held or left on never counts as full power: a loop would take that over."""
        return 0.0 if self._held_off else self.command

    def observe(self, readings: Sequence[bool | None], readback: float, dt: float) -> None:
        (relay,), (reads,) = self.contacts, readings
        rose = relay.reads is False and bool(reads)
        self._as_left &= None in (reads, relay.reads) or reads == relay.reads
        self._owed += self.command * dt - relay.observe(reads, dt)
        self._saturated_for = self._saturated_for + dt if self.command in (0.0, 1.0) else 0.0
        if relay.ignored or max(dt, self._saturated_for) > self._cycle:
            self._owed = 0.0  # what was withheld, or missed in a freeze, is not made up
        self._left -= dt
        if self._left < self._period / 2:
            self._left = (self._left - self._period / 2) % self._cycle + self._period / 2
            self._pulsed = False

        self._off_for = 0.0 if reads else self._off_for + dt * (reads is not None)
        long_off = self._off_for > 2 * self._cycle
        self._held_off = long_off and (self._held_off or (relay.on and relay.ignored))
        if self.following and not isnan(readback):
            self.command = min(max(readback, 0.0), 1.0)
        elif self.following and (long_off or (rose and self._since_rise < inf)):
            self.command = 0.0 if long_off else self._on_since_rise / self._since_rise
        if rose or reads is None:
            self._since_rise, self._on_since_rise = 0.0 if rose else inf, 0.0
        self._since_rise += dt
        self._on_since_rise += dt * bool(reads)

    def drive(self) -> None:
        (relay,) = self.contacts
        if self.following:
            self._left, self._pulsed, self._owed = self._cycle, False, 0.0
        self._released_for, self._as_left = 0, True
        due = self._owed + self.command * self._left  # on-time, by the end of this cycle
        if self.command in (0.0, 1.0):
            wanted = bool(self.command)
        elif relay.on:
            wanted = due > self._period / 2
        else:
            # After a rise in the command, the next cycle's pulse begins early. That costs no extra switching.
            wanted = due > self._least_pulse - self._period / 2 and (not self._pulsed or due >= self._left)
        least = self._min_on if relay.on else self._min_off
        if relay.steady_for >= least or (relay.on and relay.ignored):
            relay.switch(wanted)
        self._pulsed |= relay.on

    def release(self, *, refused: bool = False) -> None:
        released_for = self._released_for
        super().release()
        if refused and self._as_left:  # stuck where the last write left it, which is no one's choice of duty
            self._released_for = released_for
        self._owed, self._held_off = 0.0, False


class ThreeStep(PulsedOutput):
    """A positioner for a motor with raise and lower contacts, in that order.

    The position is estimated from the running time, and corrected by the readback if there is one. A command
    of 0 or 1 runs the motor into its end stop, which corrects the estimate if there is none.

    Each `set_command` is one move, of limited net travel. So a command that is given once, as in manual, does
    not chase a failed position transmitter to an end stop, or undo what someone does later at the valve.
    """

    def __init__(self, travel: float, period: float, min_on: float = 0.0, min_off: float = 0.0) -> None:
        super().__init__(2, 0.5, period, min_on, min_off)
        self.least_step = self._least_pulse / travel
        self.position = self._target = self._move_command = self.command
        self._travel = travel
        self._moves: deque[float] = deque(maxlen=LAG)  # the latest first; a readback may not show them yet
        self._end_run = 0.0  # running time left to reach the end stop
        self._new_move = False  # a move begins at the next `drive`
        self._run = 0.0  # of this move: the time of raising, less the time of lowering
        self._run_limit = 0.0  # zero once the move is over

    @property
    def in_force(self) -> float:
        return self.position if any(each.on and each.ignored for each in self.contacts) else self.command

    def observe(self, readings: Sequence[bool | None], readback: float, dt: float) -> None:
        up, down = (
            contact.observe(reads, dt) for contact, reads in zip(self.contacts, readings, strict=True)
        )
        move = (up - down) / self._travel
        self._moves.appendleft(move)
        position = self.position + move
        if not isnan(readback):
            unseen = list(accumulate(self._moves, initial=0.0))
            position = min(max(position, readback + min(unseen)), readback + max(unseen))
        self.position = min(max(position, 0.0), 1.0)
        if self.following:
            self._stay()
        elif self._end_run > 0:
            self._end_run -= up if self._move_command else down
            if self._end_run <= 0 and abs(readback - self._move_command) < _NEAR_END:
                self._target = min(max(readback, 0.0), 1.0)  # what the transmitter reads at this stop

    def set_command(self, command: float) -> None:
        super().set_command(command)
        self._new_move = True

    def drive(self) -> None:
        self._released_for = 0
        if self.command != self._move_command:
            self._target = self._move_command = self.command
            self._end_run = _END_RUN * self._travel if self.command in (0.0, 1.0) else 0.0
        error = self._target - self.position
        if self._new_move:
            self._new_move = False
            spare = max(self._end_run, 0.0) + LAG * self._least_pulse
            self._run, self._run_limit = 0.0, _OVERRUN * abs(error) * self._travel + spare
        if not self._run_limit:
            error = 0.0
        elif self._end_run > 0:
            error = inf if self._move_command else -inf
        dead_band = 0.75 * self.least_step  # the shortest pulse then ends well inside it
        up, down = self.contacts
        rest, settling = min(up.steady_for, down.steady_for), _SETTLING * self._travel
        for contact, other, distance in ((up, down, error), (down, up, -error)):
            if contact.on:
                arrived = distance < self._period / self._travel / 2 and contact.age >= self._min_on
                contact.switch(not (arrived or other.reads))
            elif distance > dead_band:
                rested = min(contact.steady_for, other.steady_for) >= self._min_off
                contact.switch(rested and other.surely_off)

        if up.on or down.on:
            self._run += self._period * (up.on - down.on)
            if abs(self._run) >= self._run_limit:
                self._stay()
        elif abs(error) <= dead_band and up.surely_off and down.surely_off and rest >= settling:
            self._run_limit = 0.0

    def release(self, *, refused: bool = False) -> None:
        super().release()
        self._new_move |= (
            self._run_limit > 0
        )  # the motor may run on through an outage, and must then come back

    def carry_over(self, other: PulsedOutput) -> None:
        super().carry_over(other)
        if isinstance(other, ThreeStep):
            self.position, self._move_command = other.position, nan
            self._new_move = other._new_move or other._run_limit > 0

    def _stay(self) -> None:
        """End the move where the valve is."""
        self.command = self._target = self._move_command = self.position
        self._new_move, self._end_run, self._run_limit = False, 0.0, 0.0


def _whole_scans(time: float, period: float) -> float:
    return ceil(time / period - 1e-9) * period
