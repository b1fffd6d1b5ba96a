"""Target modes, and the actual modes that follow from them."""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from loopwright.runtime.control.arrays import Mask
from loopwright.runtime.control.settings import Settings


class Mode(IntEnum):
    """What holds now."""

    AUTO = 0  # the control law moves the output
    MANUAL = 1  # the operator does
    HOLD = 2  # the pv is unusable, and the output stays
    SAFE = 3  # the pv has failed, and the output goes to its safe value
    TRACK = 4  # an interlock has the output
    WAITING = 5  # the output is not ours to move


class Modes:
    """A loop trips when it loses a pv that it has controlled. One that it has never had only holds it."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.wants_auto = np.array([loop.start == "auto" for loop in settings.loops])
        self.tripped = np.zeros_like(self.wants_auto)
        self._has_controlled = np.zeros_like(self.wants_auto)  # since it was last in manual
        self.actual = np.full(len(settings.names), Mode.WAITING.value, np.int8)

    def request(self, loop: int, auto: bool) -> None:
        self.wants_auto[loop], self.tripped[loop] = auto, False
        self._has_controlled[loop] &= auto
        if not auto and self.actual[loop] not in (Mode.WAITING, Mode.TRACK):
            self.actual[loop] = Mode.MANUAL

    def decide(self, measured: Mask, in_hand: Mask, interlock: NDArray[np.float64] | None) -> None:
        """`in_hand`: the output can be read back and moved. `interlock` is NaN where it cannot be read."""
        settings = self.settings
        self._has_controlled |= self.are(Mode.AUTO) | self.tripped
        latched = self.tripped & settings.latch
        self.tripped = latched | (self._has_controlled & ~measured)
        interlock = np.zeros(len(measured)) if interlock is None else interlock
        first_that_holds = (
            (~in_hand, Mode.WAITING),
            (np.abs(interlock) > 0, Mode.TRACK),
            (~self.wants_auto, Mode.MANUAL),
            (self.tripped & np.isfinite(settings.safe_output), Mode.SAFE),
            (self.tripped | ~measured | np.isnan(interlock), Mode.HOLD),
        )
        self.actual = np.zeros_like(self.actual)
        for condition, mode in reversed(first_that_holds):
            self.actual[condition] = mode.value
        self._open_cascades()

    def are(self, mode: Mode) -> Mask:
        equal: Mask = self.actual == mode.value
        return equal

    def _open_cascades(self) -> None:
        """An outer loop can move nothing unless every loop inside it controls."""
        outer, inner = self.settings.outer, self.settings.inner
        while (opened := ~self.are(Mode.AUTO)[inner] & ~self.are(Mode.WAITING)[outer]).any():
            self.actual[outer[opened]] = Mode.WAITING.value
