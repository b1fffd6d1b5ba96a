"""The loops' target and actual modes, and the ride-through that keeps a mode during a brief fault."""

from enum import IntEnum

import numpy as np

from loopwright.runtime.control.arrays import Counts, Mask, Values
from loopwright.runtime.control.settings import Settings

WINDOW = 20  # scans over which an intermittent signal's bad samples are counted
_NEVER_GOOD = 2**62


class RideThrough:
    """Tells a brief dropout of a signal, which a loop rides through, from a failure.

    A signal has failed after more than `allowed` bad samples in a row, or if it keeps dropping out. One that
    has never been good has failed from the start.
    """

    def __init__(self, count: int) -> None:
        self.failed: Mask = np.ones(count, bool)
        self.clean = False  # no bad sample in the window
        self._in_a_row: Counts = np.full(count, _NEVER_GOOD)
        self._window = np.zeros(count, np.uint32)  # one bit a scan

    def update(self, bad: Mask, allowed: Counts) -> Mask:
        """Take one scan's samples, and return which signals have failed."""
        if self.clean and not bad.any():
            return self.failed
        self._in_a_row = (self._in_a_row + 1) * bad
        # A long outage counts as the shortest one, or one more bad sample near it would be a failure.
        counted = self._in_a_row <= allowed + 1
        self._window = window = np.where(counted, (self._window << 1 | bad) & (2**WINDOW - 1), self._window)
        intermittent = np.bitwise_count(window) > np.maximum(WINDOW // 2, 2 * allowed)
        failed: Mask = (self._in_a_row > allowed) | intermittent
        self.failed, self.clean = failed, not (window.any() or failed.any())
        return failed

    def would_ride(self, allowed: Counts) -> Mask:
        """Where one more bad sample would not be too many in a row."""
        riding: Mask = ~self.failed & (self._in_a_row < allowed)
        return riding


class Mode(IntEnum):
    """A loop's actual mode. Its target mode, which the operator sets, is only ever auto or manual."""

    AUTO = 0
    """The control law moves the output."""
    MANUAL = 1
    """The operator sets the output."""
    HOLD = 2
    """The pv or the interlock is unusable, or the loop is latched. The output stays where it is."""
    SAFE = 3
    """The pv has failed, and the output goes to ``safe_output``."""
    TRACK = 4
    """An interlock is set, and the output goes to its tracked value or is left to the PLC."""
    WAITING = 5
    """The loop cannot move its actuator, and tracks the readback. A DCS calls this initialisation manual."""


class Modes:
    """Decides each loop's actual mode from its target mode and the state of its signals.

    A loop trips when it loses a pv that it has controlled. One that has never had its pv only holds. A loop
    keeps its mode through a brief dropout of its pv, its interlock or its output.
    """

    def __init__(self, settings: Settings) -> None:
        count = len(settings.names)
        self.settings = settings
        self.wants_auto = np.array([loop.start == "auto" for loop in settings.loops])
        self.tripped = np.zeros(count, bool)
        self.actual = np.full(count, Mode.WAITING.value, np.int8)
        self.measured = np.zeros(count, bool)  # this scan's pv can be used
        self.paused = np.zeros(count, bool)  # the output must not move in this scan, whatever the mode
        self.interlocked = np.zeros(count, bool)  # when the interlock was last read
        self.pv_dropouts, self.output_dropouts, self._interlock_dropouts = map(RideThrough, [count] * 3)
        self._has_controlled = np.zeros(count, bool)  # since it was last in manual
        self._resumed = np.zeros(count, bool)  # it was in auto in another instance, or before a restart

    def restore(self, loop: int, auto: bool, tripped: bool) -> None:
        self.wants_auto[loop] = self._resumed[loop] = auto
        self.tripped[loop] = auto and tripped
        self._has_controlled[loop] &= auto

    def request(self, loop: int, auto: bool) -> None:
        self.wants_auto[loop], self.tripped[loop] = auto, False
        self._has_controlled[loop] &= auto
        self._resumed[loop] &= auto
        if not auto and self.actual[loop] != Mode.WAITING and not self.interlocked[loop]:
            self.actual[loop] = Mode.MANUAL

    def decide(self, good_pv: Mask, reachable: Mask, engaged: Mask, interlock: Values) -> None:
        """Set this scan's modes. `reachable`: the mv can be read and written. A bad `interlock` is NaN."""
        settings, allowed = self.settings, self.settings.ride_through
        was_auto, unreadable = self.are(Mode.AUTO), np.isnan(interlock)
        pv_failed = self.pv_dropouts.update(~good_pv, allowed)
        output_failed = self.output_dropouts.update(~reachable, allowed)
        interlock_failed = self._interlock_dropouts.update(unreadable, allowed)
        self.measured = good_pv & ~pv_failed
        self.interlocked = np.where(unreadable, self.interlocked, interlock != 0)

        self._has_controlled |= was_auto | self.tripped | (self._resumed & self.measured)
        self.tripped = (self.tripped & settings.latch) | (self._has_controlled & pv_failed)
        by_priority = (
            (~engaged | output_failed | (~reachable & self.are(Mode.WAITING)), Mode.WAITING),
            (self.interlocked & ~(unreadable & interlock_failed), Mode.TRACK),
            (interlock_failed & (self.wants_auto | self.interlocked), Mode.HOLD),
            (~self.wants_auto, Mode.MANUAL),
            (self.tripped & settings.has_safe_output, Mode.SAFE),
            (self.tripped | pv_failed | ((~good_pv | unreadable) & ~was_auto), Mode.HOLD),
        )
        self.actual = np.zeros_like(self.actual)
        for condition, mode in reversed(by_priority):
            self.actual[condition] = mode.value
        self._open_cascades()
        self.paused = (~reachable | (unreadable & ~interlock_failed)) & ~self.are(Mode.WAITING)

    def wait(self, loops: Mask) -> None:
        """Put these loops in waiting: they cannot ride through after all."""
        if loops.any():
            self.actual[loops] = Mode.WAITING.value
            self._open_cascades()
            self.paused = self.paused & ~self.are(Mode.WAITING)

    @property
    def steady(self) -> bool:
        """Whether no signal has dropped out lately, so that good inputs would leave every mode as it is."""
        return self.pv_dropouts.clean and self.output_dropouts.clean and self._interlock_dropouts.clean

    @property
    def can_ride_through(self) -> Mask:
        """Where a bad readback in the next scan would only pause the output."""
        return self.output_dropouts.would_ride(self.settings.ride_through) & ~self.are(Mode.WAITING)

    def are(self, mode: Mode) -> Mask:
        equal: Mask = self.actual == mode.value
        return equal

    def _open_cascades(self) -> None:
        """Put an outer loop in waiting unless every loop inside it is in auto."""
        outer, inner = self.settings.outer, self.settings.inner
        while outer.size and (opened := ~self.are(Mode.AUTO)[inner] & ~self.are(Mode.WAITING)[outer]).any():
            self.actual[outer[opened]] = Mode.WAITING.value
